"""Labels as polygons: reading the labelling tools' files, drawing them as masks, and writing outlines.

All of it needs the extra `geo`. GDAL is never given a user's file or URL, so no file can make it fetch another.
"""

import os

from filtra_cli.errors import missing_extra

os.environ.setdefault("PROJ_NETWORK", "OFF")
try:
    import rasterio  # noqa: F401
    import shapely  # noqa: F401
except ModuleNotFoundError as error:
    raise missing_extra("Working with polygons", error, "geo") from error
