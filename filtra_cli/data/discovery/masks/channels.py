"""Finding that a folder has a file for each channel of an image."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from filtra_cli.data.discovery.manifest import Sample
from filtra_cli.data.discovery.masks.base import Folder, Pairing, Parts, path_text
from filtra_cli.errors import InputError
from filtra_cli.io.images.channel_files import channel_paths, split_at_suffix
from filtra_cli.io.listing import stem

_NUMBERED_CHANNEL = r"(?:c|ch|channel|w|b|band)[_\-. ]?\d{1,2}"  # w is MetaMorph's wavelength
_NAMED_CHANNEL = r"red|green|blue|yellow|nir|dapi|hoechst|[gryc]fp|fitc|tritc|cy[357]"
_CHANNEL_SUFFIX = re.compile(rf"[_\-. ](?:{_NUMBERED_CHANNEL}|{_NAMED_CHANNEL})$", re.IGNORECASE)
_NNUNET_IMAGE = re.compile(r"(.+)(_\d{4})")


def _in_natural_order(suffixes: set[str]) -> tuple[str, ...]:
    """With `_ch2` before `_ch10`."""
    return tuple(sorted(suffixes, key=lambda suffix: re.sub(r"\d+", lambda number: number[0].zfill(4), suffix)))


def nnunet_suffixes(files: list[Parts]) -> tuple[str, ...]:
    """`imagesTr/a_0000.png` is the first channel of the image whose mask is `labelsTr/a.png`."""
    mask_names = {stem(file[-1]) for file in files if file[-2:-1] == ("labelsTr",)}
    matches = [_NNUNET_IMAGE.fullmatch(stem(file[-1])) for file in files if file[-2:-1] == ("imagesTr",)]
    return _in_natural_order({match[2] for match in matches if match and match[1] in mask_names})


def usual_suffixes(files: list[Parts], masks: set[Parts]) -> tuple[str, ...]:
    """The suffixes such as `_ch1` or `_dapi` of the images. There are none if masks are named after them too."""
    matches = [_CHANNEL_SUFFIX.search(stem(file[-1])) for file in files if file not in masks]
    suffixes = {match[0] for match in matches if match}
    if len(suffixes) < 2:
        return ()
    any_suffix = re.compile("|".join(map(re.escape, suffixes)))
    if any(any_suffix.search(mask[-1]) for mask in masks):
        return ()
    return _in_natural_order(suffixes)


def read_with_channels(folder: Folder, suffixes: Sequence[str], read: Callable[[Folder], Pairing]) -> Pairing:
    """Read the folder as if the files of each image were one, whose name has no suffix."""
    first_channels: dict[Parts, Parts] = {}  # by the name without a suffix
    files = []
    for file in folder.files:
        halves = split_at_suffix(file[-1], suffixes)
        if halves is None or file[-2:-1] in (("labelsTr",), ("labelsTs",)):  # nnU-Net's case numbers look the same
            files.append(file)
            continue
        image_name, extension = halves
        first_channels[(*file[:-1], image_name + extension)] = (*file[:-1], image_name + suffixes[0] + extension)
    merged_files = list(dict.fromkeys([*first_channels, *files]))
    pairing = read(replace(folder, files=merged_files, real_files=first_channels))

    def real(file: Parts) -> Parts:
        return first_channels.get(file, file)

    return replace(
        pairing,
        masks={real(image): [real(mask) for mask in masks] for image, masks in pairing.masks.items()},
        unused_masks={real(mask): reason for mask, reason in pairing.unused_masks.items()},
        unused_images={real(image): reason for image, reason in pairing.unused_images.items()},
        channel_suffixes=tuple(suffixes) if len(suffixes) > 1 else (),
    )


def listed_suffixes(samples: Sequence[Sample]) -> tuple[str, ...]:
    """The suffixes of the channels that samples list. `predict` finds a new image's files by them."""
    example = next(sample for sample in samples if sample.channel_files)
    stems = [stem(file[-1]) for file in (example.image, *example.channel_files)]
    common_start = os.path.commonprefix(stems)  # noqa: RUF071 (these are names, not paths)
    last_word = re.search(r"[_\-. ][^_\-. ]*$", common_start)
    name_length = last_word.start() if last_word else len(common_start)
    suffixes = tuple(name[name_length:] for name in stems)
    for sample in samples:
        expected = [path.parts for path in channel_paths(Path(*sample.image), suffixes)]
        if expected != [sample.image, *sample.channel_files] or len(set(suffixes)) < len(suffixes):
            raise InputError(
                f"The channels of {path_text(sample.image)} are not named as needed. Every image's files must lie in "
                "one folder, and differ only in the same ends of their names, as a_ch1.tif and a_ch2.tif do."
            )
    return suffixes
