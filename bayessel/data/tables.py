"""Reading tables."""

from pathlib import Path

import pandas as pd

from bayessel.errors import InputError

SUFFIXES = (".csv",)


def read_table(path: str | Path) -> pd.DataFrame:
    """A CSV file as a DataFrame."""
    if not Path(path).is_file():
        raise InputError(f"There is no data file at {path}.")
    return pd.read_csv(path)
