"""The columns of objects.csv that follow from an image's geometry."""

from filtra_cli.io.images.geometry import Geometry
from filtra_cli.tasks.info import Row


def physical_columns(x: float, y: float, area: int, geometry: Geometry) -> Row:
    """An object's place and area in the unit of the pixel size, and its place on the map, if the image has those."""
    row: Row = {}
    if geometry.size:
        pixel_width, pixel_height, unit = geometry.size
        row["x_physical"] = x * pixel_width
        row["y_physical"] = y * pixel_height
        row["area_physical"] = area * pixel_width * pixel_height
        row["unit"] = unit
    if geometry.to_map is not None:
        row["map_x"], row["map_y"] = (geometry.to_map @ (x, y, 1)).tolist()
    return row
