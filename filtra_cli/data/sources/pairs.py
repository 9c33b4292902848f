"""Images beside their masks, paired by name."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.masks.values import Mask, read_mask
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.data.sources.base import Untrainable
from filtra_cli.data.sources.folders import FileSource, Parts
from filtra_cli.data.sources.layout import read_folder_name
from filtra_cli.data.sources.listing import composed, stem
from filtra_cli.errors import InputError
from filtra_cli.notices import some

_WORDS = {
    "images": "images?|img|sat|rgb|raw",
    "masks": "masks?|labels?|lbl|segmentation|seg|gt|annotations?|anno",
}
_AFFIXES = {role: re.compile(rf"^({words})[_\-. ]?|[_\-. ]?({words})$") for role, words in _WORDS.items()}
Place = tuple[str, ...]  # the split, the other folders, and the file's stem


def _place(parts: Parts) -> tuple[str | None, Place]:
    """Whether a file is an image or a mask, and where its partner would be found."""
    split, role, others = None, None, []
    for name in parts[:-1]:
        its_split, its_role = read_folder_name(name)
        if (its_split and split) or (its_role and role) or not (its_split or its_role):
            others.append(name)
        else:
            split, role = split or its_split, role or its_role
    return role, (split or "", *(composed(name).casefold() for name in (*others, stem(parts[-1]))))


def _bare(place: Place, role: str) -> Place:
    return *place[:-1], _AFFIXES[role].sub("", place[-1])


class PairSource(FileSource):
    def __init__(self, root: Path, config: DataConfig) -> None:
        super().__init__(root, config)
        if config.labels:
            raise InputError("A segmenter's labels are its masks. Drop --labels.")
        found: dict[str | None, list[tuple[Parts, Place]]] = {"images": [], "masks": [], None: []}
        for parts in self._find():
            role, place = _place(parts)
            found[role].append((parts, place))
        if not found["images"] or not found["masks"]:
            raise Untrainable(f"To segment, {root} needs pictures in images/ and in masks/ (or labels/) beside it.")
        exact, loose = dict[Place, list[Parts]](), dict[Place, list[Parts]]()
        for parts, place in found["masks"]:
            exact.setdefault(place, []).append(parts)
            loose.setdefault(_bare(place, "masks"), []).append(parts)
        self.mask_paths, lonely = dict[str, str](), []
        for parts, place in found["images"]:
            masks = exact.get(place) or loose.get(place) or loose.get(_bare(place, "images"), [])
            if len(masks) > 1:
                raise InputError(f"{self._path(parts)} has several masks: {some([*map(self._path, masks)])}. Keep one.")
            if masks:
                self.mask_paths[self._add(parts, place[0] or "train", "")] = self._path(masks[0])
            else:
                lonely.append((parts, place[0]))
        self._judge(lonely, found["masks"])
        for parts, _ in found[None]:
            self._skip(parts, "in neither images/ nor masks/")

    def _judge(self, lonely: list[tuple[Parts, str]], masks: list[tuple[Parts, Place]]) -> None:
        """Every image needs a mask, unless its split is a test set that came with none."""
        unlabelled = {"test"} - {place[0] for _, place in masks}
        if missing := [self._path(parts) for parts, split in lonely if split not in unlabelled]:
            raise InputError(
                f"{len(missing):,} image(s) have no mask: {some(missing)}. A mask has its image's name, perhaps "
                "with a suffix such as _mask. Add them, or move the images away."
            )
        for parts, _ in lonely:
            self._skip(parts, "a test image, and the test set has no masks")
        used = set(self.mask_paths.values())
        for parts, _ in masks:
            if self._path(parts) not in used:
                self._skip(parts, "a mask without an image")

    def files(self) -> list[str]:
        return [*super().files(), *self.mask_paths.values()]

    def mask(self, key: str, shape: Sequence[int]) -> Mask:
        """The mask of an image of that height and width."""
        mask = read_mask(Path(self.mask_paths[key]), self.config)
        if mask.codes.shape != tuple(shape):
            sizes = ["x".join(map(str, size)) for size in (mask.codes.shape, shape)]
            raise InputError(
                f"The mask {mask.name} is {sizes[0]} pixels, but its image {self.name(key)} is {sizes[1]}."
            )
        return mask

    def pairs(self, keys: Sequence[str], spec: DataSpec) -> Iterator[tuple[Scaled, Mask]]:
        for position, picture in self.pictures(keys, spec):
            yield Scaled(picture, spec), self.mask(keys[position], picture.values.shape[1:])
