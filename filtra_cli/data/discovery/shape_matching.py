"""Which image each drawing is for, and laying it there."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import final

import numpy as np
import shapely

from filtra_cli.data.discovery.drawn_images import DrawnImage, Layer
from filtra_cli.data.discovery.shape_files import VOC_IMAGES
from filtra_cli.data.split_names import split_named_in
from filtra_cli.data.tables.names import Names
from filtra_cli.errors import InputError
from filtra_cli.io.shapes.base import Drawing
from filtra_cli.io.shapes.placing import MapIndex, PlacedShapes, Placer
from filtra_cli.messages import WarningLog, first_few

_LABEL_AFFIX = re.compile(r"[_ .-](labels|annotations|roiset|rois?)$|^roiset[_ .-]", re.IGNORECASE)
_IMAGEJ_FILE_NAME = re.compile(r"roiset\.zip|[0-9]{4,}(-[0-9]+)+\.roi", re.IGNORECASE)  # an ROI is named by its place
_IMAGE_FOLDERS = {"labels": "images", "Annotations": VOC_IMAGES}  # by the folder of labels, in YOLO and in VOC
_SPLIT_DEPTH = 2  # a split's name is that of a file's folder or of the one above, as in `train/labels`


def _is_unnamed_roi(path: Path) -> bool:
    """Whether a file has the name that ImageJ gives it, which says nothing of its image."""
    return _IMAGEJ_FILE_NAME.fullmatch(path.name) is not None


def _possible_names(drawing: Drawing) -> list[str]:
    """What a drawing's image may be called, in order of precedence."""
    path = drawing.path
    stems = [path.stem]
    if _is_unnamed_roi(path):
        stems.insert(0, path.absolute().parent.name)
    own_names = [name for stem in stems for name in (stem, _LABEL_AFFIX.sub("", stem))]
    if drawing.image is None:
        return own_names
    if path.suffix.lower() == ".xml":  # VOC goes by the file's name, and <filename> is often out of date
        return [*own_names, drawing.image]
    return [drawing.image, *own_names]


def _split_of_folder(path: Path) -> str | None:
    """The split that one of the innermost folders of a file names."""
    folders = Path(os.path.abspath(path)).parent.parts[-_SPLIT_DEPTH:]
    return next(filter(None, map(split_named_in, reversed(folders))), None)


def _split_of_labels(drawing: Drawing, is_collection: bool) -> str | None:
    """A file with the shapes of many images may name their split itself, as `instances_val.json` does."""
    in_name = split_named_in(drawing.path.stem) if is_collection else None
    return in_name or _split_of_folder(drawing.path)


@final
class Matcher:
    """Lays drawings on the images below `root` that they name, or on which they lie."""

    def __init__(self, images: Sequence[DrawnImage], root: Path, log: WarningLog) -> None:
        self._images = images
        self._root = root
        self._log = log
        self._names = Names([image.sample.image for image in images])

    def lay(self, drawings: Sequence[Drawing]) -> list[str]:
        """Lay each drawing, and return the names of those whose image is not there."""
        names_here = self._names.within(self._root, [drawing.image for drawing in drawings if drawing.image])
        drawings_by_file = Counter(drawing.path for drawing in drawings if drawing.image)
        # The single ROIs in a folder count as one file.
        files = {each.path.parent if _is_unnamed_roi(each.path) else each.path for each in drawings}
        is_only_file = len(files) == 1
        named: list[tuple[Drawing, DrawnImage, bool]] = []
        unnamed = []
        orphans = []
        for drawing in drawings:
            self._log.add(str(drawing.path), dict.fromkeys(drawing.file_warnings))
            is_collection = drawings_by_file[drawing.path] > 1
            name = drawing.image or ""
            is_elsewhere = is_collection and self._names.find(name) != names_here.find(name)
            image = None if is_elsewhere else self._named_image(drawing, is_collection)
            if image:
                named.append((drawing, image, is_collection))
            elif drawing.image is None:
                unnamed.append(drawing)
            else:
                orphans.append(drawing.image)

        orphans += self._lay_named(named)
        orphans += [drawing.path.name for drawing in unnamed if not self._lay_unnamed(drawing, is_only_file)]
        if len(orphans) == len(drawings):
            image_names = ["/".join(image.sample.image) for image in self._images]
            raise InputError(
                f"The polygons are for {first_few(orphans)}, but {self._root} has {first_few(image_names)}. "
                "A file of polygons that are in pixels needs the name of its image."
            )
        return orphans

    def lay_on_all(self, drawing: Drawing) -> None:
        """Lay a drawing on each image, whatever their names."""
        self._log.add(str(drawing.path), dict.fromkeys(drawing.file_warnings))
        placer = Placer(drawing)
        for image in self._images:
            self._lay_or_stop(placer, image)

    # By name

    def _named_image(self, drawing: Drawing, is_collection: bool) -> DrawnImage | None:
        """The image of the first possible name that any has."""
        for name in _possible_names(drawing):
            numbers = self._names.find(name)
            if len(numbers) > 1:
                numbers = self._nearest_namesakes(drawing, name, is_collection) or numbers
            if len(numbers) > 1:
                paths = first_few(["/".join(self._names.files[number]) for number in numbers])
                raise InputError(
                    f"{drawing.path}: '{name}' may be any of {paths}. Give --data one of those folders, or a manifest."
                )
            if numbers:
                return self._images[numbers[0]]
        return self._only_image_by_folder.get(drawing.path.parent) if _is_unnamed_roi(drawing.path) else None

    def _nearest_namesakes(self, drawing: Drawing, name: str, is_collection: bool) -> list[int]:
        """Of several images with a name: those beside the file, or where its format keeps images, or in its split."""
        folder = Path(os.path.abspath(drawing.path.parent))
        folders = [folder]
        for depth, part in reversed(list(enumerate(folder.parts))):
            if part in _IMAGE_FOLDERS:
                folders.append(Path(*folder.parts[:depth], _IMAGE_FOLDERS[part], *folder.parts[depth + 1 :]))
        for candidate in folders:
            if numbers := self._names.find(f"{candidate}/{name}"):
                return numbers
        split = _split_of_labels(drawing, is_collection)
        if split is None:
            return []
        return [number for number in self._names.find(name) if _split_of_folder(self._images[number].path) == split]

    @cached_property
    def _only_image_by_folder(self) -> dict[Path, DrawnImage]:
        counts = Counter(image.path.parent for image in self._images)
        return {image.path.parent: image for image in self._images if counts[image.path.parent] == 1}

    def _lay_named(self, named: list[tuple[Drawing, DrawnImage, bool]]) -> list[str]:
        """Lay drawings on their images, and return the names of those that are for a namesake in another split.

        `val/0.txt` is not for `train/0.png` if there are labels for `train` too. A collection, as `val.json`, may
        well list images that lie in `train`, so it yields only to one that lists the same image.
        """
        splits = [_split_of_labels(drawing, is_collection) for drawing, _, is_collection in named]
        labelled_splits = set(splits)
        splits_by_image = {(image, split) for (_, image, _), split in zip(named, splits, strict=True)}
        orphans = []
        for (drawing, image, is_collection), split in zip(named, splits, strict=True):
            image_split = _split_of_folder(image.path)
            has_own = (image, image_split) in splits_by_image if is_collection else image_split in labelled_splits
            if has_own and split and image_split and split != image_split:
                orphans.append(drawing.image or str(drawing.path))
            else:
                self._lay_or_stop(Placer(drawing), image)
        return orphans

    # By place

    def _lay_unnamed(self, drawing: Drawing, is_only_file: bool) -> bool:
        """Lay a drawing that is named after no image on the only image, or on all that it lies on. False for none."""
        first_image = self._images[0]
        if len(self._images) == 1 and is_only_file:
            self._lay_or_stop(Placer(drawing), first_image)
            return True
        if drawing.system is None:
            return False
        placer = Placer(drawing)
        if len(self._images) == 1:
            return first_image.header.geometry.to_map is not None and self._try_to_lay(placer, first_image)
        if first_image.header.geometry.to_map is None:  # spares opening every file of a set that is on no map
            return False
        under = list(self._map_index.images_under(placer))
        for number, placed in under:
            self._add_layer(placer, placed, self._images[number])
        if not under and is_only_file:
            raise placer.missed(first_image.header, first_image.path)
        return bool(under)

    @cached_property
    def _map_index(self) -> MapIndex:
        return MapIndex([(image.header, image.path) for image in self._images])

    # Laying

    def _lay_or_stop(self, placer: Placer, image: DrawnImage) -> None:
        if not self._try_to_lay(placer, image):
            raise placer.missed(image.header, image.path)

    def _try_to_lay(self, placer: Placer, image: DrawnImage) -> bool:
        """Lay a drawing in the first reading of its coordinates in which it reaches the image. False if none does."""
        drawing = placer.drawing
        _require_same_size(drawing, image)
        for placed in placer.readings(image.header, image.path):
            reaching = len(placed.near(image.whole))
            if reaching or not drawing.shapes:
                self._add_layer(placer, placed, image)
                if reaching < len(drawing.shapes):
                    self._log.add(str(drawing.path), ["shapes outside the image, which are left out"])
                return True
        return False

    def _add_layer(self, placer: Placer, placed: PlacedShapes, image: DrawnImage) -> None:
        drawing = placer.drawing
        image.layers.append(Layer(drawing, placed))
        warnings = []
        if drawing.system is not None:
            warnings.append(f"coordinates that are read as {placed.how}")
        if (shapely.get_dimensions(placer.outlines[placed.near(image.whole)]) < 2).any():
            warnings.append(
                f"points or lines, which are drawn {image.line_width:g} pixels wide; data.line_width sets that"
            )
        self._log.add(str(drawing.path), warnings)


def _require_same_size(drawing: Drawing, image: DrawnImage) -> None:
    """Stop if a drawing states another size than its image has at the finest level."""
    if drawing.size is None:
        return
    x_zoom, y_zoom = image.header.geometry.zoom
    height, width = np.rint(np.multiply(image.header.shape, (y_zoom, x_zoom))).astype(int)
    drawn_height, drawn_width = drawing.size
    if (height, width) != drawing.size:
        raise InputError(
            f"{drawing.path} was drawn on an image {drawn_height} high and {drawn_width} wide, but {image.path} is "
            f"{height} by {width}. Give the image that was labelled."
        )
