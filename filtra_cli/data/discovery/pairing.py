"""Which files are the masks of which images. It imports no torch.

Each layout has a reader, which passes over a folder that does not have it. A reader that finds masks either pairs
them or says what the problem is; no later reader then gets to guess.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery import manifest
from filtra_cli.data.discovery.masks import channels, layouts
from filtra_cli.data.discovery.masks.base import Folder, Pairing, stopped
from filtra_cli.data.discovery.masks.base import Parts as Parts
from filtra_cli.data.discovery.masks.named_folders import read_named_folders
from filtra_cli.data.discovery.shape_files import is_labelled_by_shapes
from filtra_cli.errors import InputError
from filtra_cli.io.images import is_single
from filtra_cli.io.listing import find_images

# From what the user says, over what names declare, to what files hold.
_READERS = (
    layouts.read_chosen_masks,
    read_named_folders,
    layouts.read_tracking_challenge,
    layouts.read_mask_words,
    layouts.read_flat_files,
)
_NPY_HEADER_BYTES = 128
_NPY_OF_OBJECTS = b"'descr': '|O'"


def _is_cellpose_pickle(path: Path) -> bool:
    """Whether it is the `NAME_seg.npy` of Cellpose, whose header says that a pickle follows."""
    if not path.name.endswith("_seg.npy") or not path.is_file():
        return False
    with path.open("rb") as file:
        return _NPY_OF_OBJECTS in file.read(_NPY_HEADER_BYTES)


def _read(folder: Folder) -> Pairing:
    for reader in _READERS:
        pairing = reader(folder)
        if pairing is not None:
            return pairing
    return Pairing()


def _read_with_any_channels(folder: Folder, channel_suffixes: Sequence[str]) -> Pairing:
    suffixes = channel_suffixes or channels.nnunet_suffixes(folder.files)
    if suffixes:
        return channels.read_with_channels(folder, suffixes, _read)
    pairing = _read(folder)
    if pairing.problem or pairing.unused_images:
        suffixes = channels.usual_suffixes(folder.files, pairing.all_masks())
    return channels.read_with_channels(folder, suffixes, _read) if suffixes else pairing


def pair_up(root: Path, files: Sequence[Parts], config: DataConfig | None = None, objects: bool = False) -> Pairing:
    """The one reading of these files as images and masks. It is empty if there are no masks, and may be a `problem`.

    `objects` says that the task tells objects apart.
    """
    config = config or DataConfig()
    pickles = [file for file in files if file[-1].endswith(".npy") and _is_cellpose_pickle(root.joinpath(*file))]
    unread = dict.fromkeys(pickles, "a pickle of Cellpose, which is never run")
    folder = Folder(root, [file for file in files if file not in unread], config.mask_names, objects, config.literal)
    pairing = _read_with_any_channels(folder, config.channel_suffixes)
    if pickles and not pairing.all_masks():
        return stopped(
            pickles,
            f"{'/'.join(pickles[0])} holds Cellpose's labels as a pickle, which could run any code and is not opened. "
            "Save the masks beside the images, as NAME_cp_masks.png: in Cellpose, choose File > Save masks as "
            "PNG/tif, or pass it --save_png. Keep the _seg.npy files.",
        )
    return replace(pairing, unused_masks=pairing.unused_masks | unread)


def has_masks(root: Path, mask_names: str | None = None) -> bool:
    """Whether a folder or a manifest has masks, even if they cannot be paired, or shapes in their place."""
    if manifest.is_manifest(root):
        return manifest.lists_masks(root)
    if is_single(root):
        return False
    try:
        files = [path.parts[len(root.parts) :] for path in find_images(root, {})]
    except InputError:  # it is reported when the data is loaded
        return False
    pairing = pair_up(root, files, DataConfig(mask_names=mask_names))
    return bool(pairing.all_masks() or pairing.problem) or is_labelled_by_shapes(root)
