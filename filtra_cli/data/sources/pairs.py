"""Images beside their masks."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.masks.aligning import aligned_mask
from filtra_cli.data.masks.values import Mask
from filtra_cli.data.pixels.fitting import choice_of
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.data.readers import Picture
from filtra_cli.data.sources.base import Untrainable
from filtra_cli.data.sources.folders import FileSource
from filtra_cli.data.sources.listing import stem
from filtra_cli.data.sources.pairing import Pairing, listed_splits, pair_up, split_of
from filtra_cli.errors import InputError
from filtra_cli.notices import some

_DRAWINGS = {".txt": "YOLO's text files", ".xml": "XML files of boxes or outlines", ".json": "JSON files of outlines"}


class PairSource(FileSource):
    def __init__(self, root: Path, config: DataConfig, objects: bool = False) -> None:
        super().__init__(root, config)
        files = self._find()
        pairing = pair_up(root, files, config.mask_names, objects)
        if not pairing.all_masks():
            drawn = [
                name
                for end, name in _DRAWINGS.items()
                if 2 * sum(path.endswith(end) for path in self.skipped) > len(files)
            ]
            hint = (
                f" It has {drawn[0]}, which filtra does not read. Export masks from the labelling tool."
                if drawn
                else ""
            )
            raise Untrainable(
                f"To segment, {root} needs pictures in images/ and in masks/ (or labels/) beside it.{hint}"
            )
        self._judge(pairing)
        self.notices += pairing.notices
        listed = listed_splits(root, next(iter(pairing.masks)))
        splits = {parts: split_of(parts) or listed.get(stem(parts[-1]), "train") for parts in pairing.masks}
        trains = "train" in splits.values()  # as in MVTec's sets, all that have masks may be called tests
        self.mask_paths = {
            self._add(parts, splits[parts] if trains else "train", ""): [*map(self._path, masks)]
            for parts, masks in pairing.masks.items()
        }
        for parts in sorted(set(files) - pairing.masks.keys() - pairing.all_masks() - set(pairing.lonely)):
            self._skip(parts, "neither an image with a mask nor a mask")

    def _judge(self, pairing: Pairing) -> None:
        """In images/, every image needs a mask, unless its split is a test set that came with none."""
        unlabelled = {"test"} - set(map(split_of, pairing.all_masks()))
        missing = [self._path(parts) for parts in pairing.lonely if split_of(parts) not in unlabelled]
        if pairing.sure and (missing or not pairing.masks):
            raise InputError(
                f"{len(missing):,} image(s) have no mask: {some(missing)}. A mask has its image's name, perhaps "
                "with a suffix such as _mask. Add them, or move the images away."
            )
        for parts in pairing.lonely:
            self._skip(
                parts, "a test image, and the test set has no masks" if pairing.sure else "an image without a mask"
            )
        for parts in pairing.spare:
            self._skip(parts, "a mask without an image" + ", or of another kind" * (not pairing.sure))

    def files(self) -> list[str]:
        return [*super().files(), *(path for paths in self.mask_paths.values() for path in paths)]

    def mask(self, key: str, picture: Picture | None = None, spec: DataSpec | None = None) -> Mask:
        """An image's mask, lying as the image does. Given its picture, what that lacks is missing in the mask too."""
        image, paths, choice = Path(self.paths[key]), [*map(Path, self.mask_paths[key])], choice_of(self.config, spec)
        return aligned_mask(
            paths, image, choice, self.config, None if picture is None or choice.legacy else picture.void()
        )

    def pairs(self, keys: Sequence[str], spec: DataSpec) -> Iterator[tuple[Scaled, Mask]]:
        for position, picture in self.pictures(keys, spec):
            yield Scaled(picture, spec), self.mask(keys[position], picture, spec)
