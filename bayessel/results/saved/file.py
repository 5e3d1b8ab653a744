"""Writing and reading the file."""

import hashlib
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bayessel.errors import InputError
from bayessel.files import replacing
from bayessel.version import __version__

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 3


def _checksum(groups: Mapping[str, "xr.Dataset"]) -> str:
    """A digest of every number and label. HDF5 by itself reads a flipped bit as just another number."""
    digest = hashlib.sha256()
    for _, group in sorted(groups.items()):
        for _, variable in sorted(group.variables.items()):
            values = variable.to_numpy()
            if values.dtype.kind in "biu":
                digest.update(values.astype(float).ravel().data)
            elif values.dtype.kind == "f":
                digest.update(np.where(np.isnan(values), np.nan, values.astype(float)).tobytes())
            elif values.dtype.kind in "OUT":
                digest.update(json.dumps(values.ravel().tolist(), default=str).encode())
    return digest.hexdigest()


def write(fit: object, path: str | Path) -> None:
    """Save a fit. A posterior's groups stand at the top of the file, where ArviZ looks for them."""
    import xarray as xr

    from bayessel.results.saved.writing import Writer

    writer = Writer()
    description = np.frombuffer(json.dumps(writer.encode(fit)).encode(), np.uint8)
    arrays = {name: (f"{name}_length", array) for name, array in writer.arrays().items()}
    arrays["description"] = ("byte", description)
    groups = {"arrays": xr.Dataset(arrays), **writer.groups}
    about = {"bayessel_format": FORMAT_VERSION, "groups": json.dumps(list(groups)), "checksum": _checksum(groups)}
    groups["/"] = xr.Dataset(attrs=about | {"bayessel_version": __version__})
    packed = {name: {"zlib": True, "complevel": 1} for name, (_, array) in arrays.items() if array.nbytes > 4000}
    # HDF5 crashes the process if one of its own writes fails, so it writes to memory.
    image = io.BytesIO()
    xr.DataTree.from_dict(groups).to_netcdf(image, engine="h5netcdf", encoding={"/arrays": packed})
    with replacing(path) as partial:
        partial.write_bytes(image.getvalue())


def read(path: str | Path) -> object:
    """A saved fit. The families must have registered their records."""
    import xarray as xr

    from bayessel.results.saved.reading import decode

    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no saved fit at {path}.")
    writer = __version__
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            version, tree = int(opened.attrs["bayessel_format"]), opened.load()
        writer = str(tree.attrs.get("bayessel_version", __version__))
        if version <= FORMAT_VERSION:
            groups = {name: tree[name].to_dataset() for name in json.loads(tree.attrs["groups"])}
            if _checksum(groups) != tree.attrs["checksum"]:
                raise ValueError("its contents have changed since it was saved")
            return decode(json.loads(tree["arrays"]["description"].to_numpy().tobytes()), tree)
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # HDF5 reports damage under many names
        if writer != __version__:
            raise InputError(
                f"{path} was saved by bayessel {writer}, and this is {__version__}, which cannot read it ({error}). "
                "Upgrade bayessel if this is the older one. Otherwise the file is damaged."
            ) from error
        raise InputError(
            f"{path} is not a fit saved by bayessel, or it is damaged ({error}). Save it again."
        ) from error
    raise InputError(f"{path} has format {version}, and this bayessel reads up to {FORMAT_VERSION}. Upgrade bayessel.")
