"""Reading boundary files, and finding neighbours from outlines."""

from pathlib import Path

import numpy as np

from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.errors import InputError, listing


def read_areas(path: str | Path, id: str) -> Areas:
    """Areas from a boundary file, named by its attribute `id`. Areas that touch are neighbours."""
    import geopandas
    import shapely

    if not Path(path).exists():
        raise InputError(f"There is no boundary file at {path}.")
    frame = geopandas.read_file(path)
    ids = columns.complete(frame, id, "id")
    if ids.duplicated().any():
        raise InputError(f"id: {listing(ids[ids.duplicated()])} names more than one area.")
    outlines = shapely.make_valid(np.asarray(frame.to_crs(4326).geometry))
    links = shapely.STRtree(outlines).query(outlines, predicate="intersects").T
    return Areas(tuple(ids.tolist()), np.unique(links[links[:, 0] != links[:, 1]], axis=0), None, tuple(outlines))
