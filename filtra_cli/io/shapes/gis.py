"""Shapefile and GeoPackage, through GDAL (pyogrio).

GDAL tells a format by its contents, and some formats make it fetch a URL. So it gets only a copy, under a name of
ours, of a file that starts as its format must. A GeoPackage must hold only tables, so that no SQL of its own is run.
"""

import math
import re
import shutil
import sqlite3
import tempfile
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

import shapely

from filtra_cli import limits
from filtra_cli.errors import InputError, first_line, missing_extra
from filtra_cli.io.shapes.base import Drawing, ShapeFile, require_size_limit
from filtra_cli.io.shapes.features import Feature, as_shapes, drawable
from filtra_cli.messages import first_few

try:
    import pyogrio
    import pyogrio.raw
    from pyogrio.errors import DataLayerError, DataSourceError
except ModuleNotFoundError as error:
    raise missing_extra("Reading a Shapefile or GeoPackage", error, "geo") from error

_SIGNATURES = {".shp": b"\x00\x00\x27\x0a", ".gpkg": b"SQLite format 3\x00"}
# QGIS keeps its latest edits in the write-ahead log for as long as it has a GeoPackage open.
_COMPANIONS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".gpkg": (".gpkg-wal",)}
_NEEDED_BY_SHAPEFILE = (".shx", ".dbf")
_PLAIN_OBJECT = re.compile(
    r"""CREATE\s+(TABLE|TRIGGER|(UNIQUE\s+)?INDEX|VIRTUAL\s+TABLE\s+("[^"]*"|'[^']*'|\w+)\s+USING\s+rtree\s*\()""",
    re.IGNORECASE,
)
_NO_SYSTEM = re.compile(r'(LOCAL_CS|ENGCRS)\[|\w+\["Undefined')  # how GDAL says that a layer is on no map


def read(file: ShapeFile) -> list[Drawing]:
    """A drawing for each layer."""
    companions = _companions(file.path)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        try:
            copy = _checked_copy(file.path, companions, Path(folder))
            layers = [name for name, geometry_type in pyogrio.list_layers(copy) if geometry_type]
            if len(layers) > 1 and file.config.target is None:
                raise InputError(
                    f"{file.path} has the layers {first_few(layers)}. Say what the class is: --target layer for the "
                    "layer's name, a field's name, or none."
                )
            drawings = [_read_layer(copy, layer, file) for layer in layers]
        except (DataSourceError, DataLayerError, sqlite3.Error, shapely.errors.ShapelyError) as error:
            cause = first_line(error).replace(folder, "")
            raise InputError(f"Cannot read {file.path}: {cause}") from None
    for drawing in drawings:
        drawing.companions = tuple(companions.values())
    return drawings


def _companions(path: Path) -> dict[str, Path]:
    """The files beside this one that belong to it, by their suffix in lower case."""
    companions = {}
    for suffix in _COMPANIONS[path.suffix.lower()]:
        for spelling in (suffix.upper(), suffix):
            if path.with_suffix(spelling).is_file():
                companions[suffix] = path.with_suffix(spelling)
    return companions


def _checked_copy(path: Path, companions: dict[str, Path], folder: Path) -> Path:
    suffix = path.suffix.lower()
    for ending, source in {suffix: path, **companions}.items():
        require_size_limit(source.stat().st_size, source)
        shutil.copyfile(source, folder / f"layer{ending}")
    copy = folder / f"layer{suffix}"
    with copy.open("rb") as stream:
        if stream.read(len(_SIGNATURES[suffix])) != _SIGNATURES[suffix]:
            raise InputError(f"{path} does not start as a {suffix} file must. Export it again.")
    if suffix == ".gpkg":
        _require_only_tables(copy, path)
    elif missing := [ending for ending in _NEEDED_BY_SHAPEFILE if ending not in companions]:
        raise InputError(f"{path} needs {path.with_suffix(missing[0]).name} beside it. A Shapefile is several files.")
    return copy


def _require_only_tables(copy: Path, path: Path) -> None:
    """Refuse views, and virtual tables other than spatial indexes. Triggers never run, since nothing is written."""
    with closing(sqlite3.connect(copy)) as database:
        definitions = database.execute("SELECT name, sql FROM sqlite_master WHERE sql IS NOT NULL").fetchall()
    for name, sql in definitions:
        if not _PLAIN_OBJECT.match(sql):
            raise InputError(
                f"{path} has the view or virtual table '{name}', which could read other files. "
                "Export the layer of labels to a GeoPackage of its own."
            )


def _read_layer(copy: Path, layer: str, file: ShapeFile) -> Drawing:
    metadata, _, geometries, columns = pyogrio.raw.read(
        copy, layer=layer, force_2d=True, max_features=limits.MAX_POLYGONS + 1, datetime_as_string=True
    )
    system = metadata["crs"] or ""
    drawing = Drawing(file.path, [], system="" if _NO_SYSTEM.match(system) else system)
    fields = {name: column.tolist() for name, column in zip(metadata["fields"], columns, strict=True)}
    features = []
    for number, outline in enumerate(shapely.from_wkb(geometries, on_invalid="ignore")):
        properties = {name: _none_for_nan(values[number]) for name, values in fields.items()}
        if (file.config.target or "").lower() == "layer":
            properties.setdefault("layer", layer if copy.suffix == ".gpkg" else file.path.stem)
        features.append(Feature(outline, properties))
    drawing.shapes = as_shapes(drawable(features, file, drawing), file, drawing)
    return drawing


def _none_for_nan(value: Any) -> Any:
    """pyogrio gives NaN for a missing number."""
    return None if isinstance(value, float) and math.isnan(value) else value
