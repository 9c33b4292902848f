"""Labels as polygons: reading the labelling tools' files, drawing them as masks, and writing outlines.

All of it needs the extra `geo`. No file can make GDAL fetch another: it is given no URL, and of a user's files only
the checked copies that gis.py makes.
"""

import os

from filtra_cli.errors import missing_extra

os.environ.setdefault("PROJ_NETWORK", "OFF")
try:
    import rasterio  # noqa: F401
    import roifile  # noqa: F401
    import shapely  # noqa: F401
except ModuleNotFoundError as error:
    raise missing_extra("Working with polygons", error, "geo") from error
