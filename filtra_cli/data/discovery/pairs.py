"""Images beside their masks."""

import hashlib
import re
import zlib
from collections.abc import Iterable
from pathlib import Path

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.base import Untrainable
from filtra_cli.data.discovery.mask_statistics import MaskStatistics
from filtra_cli.data.discovery.pairing import Pairing, listed_splits, pair_up, split_of
from filtra_cli.data.discovery.scenes import SceneSource
from filtra_cli.data.pixels.fitting import choice_of
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData
from filtra_cli.io.listing import stem
from filtra_cli.io.masks.aligning import aligned_mask
from filtra_cli.io.masks.values import Mask
from filtra_cli.messages import first_few

_DRAWINGS = {".txt": "YOLO's text files", ".xml": "XML files of boxes or outlines"}


def _colour_names(root: Path) -> dict[int, str]:
    """From the labelmap.txt that CVAT writes beside a Pascal VOC export."""
    try:
        text = (root / "labelmap.txt").read_text("utf-8-sig", "replace")
    except OSError:
        return {}
    names = {name: colour for name, *colour in re.findall(r"(?m)^([^#:\n][^:\n]*):(\d+),(\d+),(\d+):", text)}
    return {int(r) << 16 | int(g) << 8 | int(b): name for name, (r, g, b) in names.items() if name != "background"}


class NoMasks(Untrainable):
    pass


class PairSource(SceneSource):
    """A folder of both; or one image, whose mask is `given`."""

    def __init__(self, root: Path, config: DataConfig, objects: bool = False, given: str | None = None) -> None:
        super().__init__(root, config)
        files, self.objects = self._find(), objects
        if given is not None:
            if len(files) > 1:
                raise InputError(f"{given} is one mask, but {root} has several images. Put their masks in masks/.")
            self.mask_paths = {self._add(files[0], "train", ""): [given]}
            return
        pairing = pair_up(self.root, files, config.mask_names, objects)
        if not pairing.all_masks():
            drawn = [
                name for end, name in _DRAWINGS.items() if 2 * sum(p.endswith(end) for p in self.skipped) > len(files)
            ]
            hint = f" It has {drawn[0]}, which filtra does not read. Export masks or COCO instead." if drawn else ""
            raise NoMasks(
                f"{root} has no masks. Give a folder with images/ and masks/ in it, or polygons with --labels.{hint}"
            )
        self._judge(pairing)
        self.warnings += pairing.warnings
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
                f"{len(missing):,} image(s) have no mask: {first_few(missing)}. A mask has its image's name, perhaps "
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

    def label_checksum(self) -> int:
        checksum = 0
        for key in sorted(self.mask_paths):
            for path in map(Path, self.mask_paths[key]):
                for file in sorted(path.rglob("*")) if path.is_dir() else [path]:  # a Zarr store is a folder
                    if file.is_file():
                        with file.open("rb") as stream:
                            checksum = zlib.crc32(hashlib.file_digest(stream, "sha256").digest(), checksum)
        return checksum

    def mask(self, key: str, image_data: ImageData | None = None, spec: DataSpec | None = None) -> Mask:
        (image, box), choice = self.where(key), choice_of(self.config, spec)
        no_data_mask = None if image_data is None or choice.pixels_only else image_data.no_data_mask()
        return aligned_mask(
            [*map(Path, self.mask_paths[image])], Path(self.paths[image]), choice, self.config, no_data_mask, box
        )

    def statistics(self, masks: Iterable[Mask]) -> MaskStatistics:
        return MaskStatistics(masks, self.config, _colour_names(self.root), self.objects)
