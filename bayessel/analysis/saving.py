"""The saved fits of a run: checking [save], writing the files, and saying what they hold."""

from collections.abc import Sequence

import pandas as pd

from bayessel.analysis.account import Group
from bayessel.analysis.families import AnyModel
from bayessel.analysis.folder import Stage, safe_stems
from bayessel.errors import InputError, listing

#: The value of `data` under [save].
type Kept = bool | str | Sequence[str]

_FIT_FILES = {"map": "mode", "laplace": "laplace", "nuts": "posterior"}


def check_saving(model: AnyModel, kept: Kept) -> None:
    """Refuse now a column that `save` would refuse after the fitting."""
    if not isinstance(kept, bool):
        try:
            model.keeping(kept)
        except InputError as error:
            raise InputError(f"In [save]: {str(error).removeprefix('save: ')}") from None


def save_fits(stage: Stage, groups: list[Group], kept: Kept) -> None:
    for group, stem in zip(groups, safe_stems(group.level for group in groups), strict=True):
        for method, fit in group.fits.items():
            fit.save(stage.path(f"{_FIT_FILES[method]}{'-' + stem if group.name else ''}.nc"), data=kept)


def contents(model: AnyModel, kept: Kept) -> str:
    """What someone who is sent the saved fits could read in them."""
    table = model.keeping(kept).arguments.get("data")
    if not isinstance(table, pd.DataFrame):
        return "The saved fits (.nc) hold no individual records."
    if kept is True or kept is False:
        # A table with a row an area is no individual record, so data = false leaves it whole.
        narrower = 'data = "used" or a list of columns' + (", or data = false for no records" if kept else "")
        return (
            f"The saved fits (.nc) hold every row and all {table.shape[1]:,} columns of the model's table, including "
            f"any names or other identifiers. To keep less, add to [save]: {narrower}."
        )
    return f"The saved fits (.nc) hold every row of the model's table, with the columns {listing(table.columns, 30)}."
