"""Reading a file of shapes in whichever format it has."""

from collections.abc import Callable

from filtra_cli.errors import InputError
from filtra_cli.io.shape_formats import formats_by_suffix, may_be_in
from filtra_cli.io.shapes import aperio, coco, geojson, imagej, labelme, voc, yolo
from filtra_cli.io.shapes.base import Drawing, ShapeFile


def _read_gis(file: ShapeFile) -> list[Drawing]:
    from filtra_cli.io.shapes import gis  # pyogrio loads a second GDAL

    return gis.read(file)


# Each returns a drawing for each image, or None if the file is not in its format.
_READERS: dict[str, Callable[[ShapeFile], list[Drawing] | None]] = {
    "coco": coco.read,
    "labelme": labelme.read,
    "geojson": geojson.read,
    "voc": voc.read,
    "aperio": aperio.read,
    "yolo": yolo.read,
    "imagej": imagej.read,
    "gis": _read_gis,
}


def read_shapes(file: ShapeFile) -> list[Drawing] | None:
    """A file's drawings, or None if it is in none of our formats."""
    for shape_format in formats_by_suffix(file.path):
        try:
            drawings = _READERS[shape_format.name](file) if may_be_in(file.path, shape_format) else None
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"Cannot read {file.path}: {error.strerror}.") from error
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"{file.path} does not follow its format: something is missing or of the wrong type ({error})."
            ) from None
        if drawings is not None:
            return drawings
    return None
