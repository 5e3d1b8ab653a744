"""Opening a saved fit of any family."""

from importlib import import_module
from pathlib import Path
from typing import Any

from bayessel.results.saved.file import read

#: Importing one of these registers its family's records.
_FAMILIES = ("selection.saved", "smallarea.saved", "rtm.saved")


def load(path: str | Path) -> Any:
    """Open a fit that `save` wrote, in this release or any earlier one. Opening a file never runs code from it.

    Parameters
    ----------
    path : str or Path
        The netCDF file.

    Returns
    -------
    Fit
        A fit of whichever class was saved, with the priors that it was fitted with.
    """
    for module in _FAMILIES:
        import_module(f"bayessel.{module}")
    return read(path)
