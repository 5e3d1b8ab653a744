"""An outcome that only some people can have, such as viral suppression, which a model would impute for everyone."""

import re

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.vocabulary import words
from bayessel.errors import warn

#: Headers of columns that say who took part, and so rightly part those with a result from those without.
_TAKING_PART = re.compile(
    r"consent|tested|interview|respon|particip|refus|sampl|select|elig|observ|seen|ignor|^status$|hv 027"
)
#: Refusal seldom leaves more than this share of people without a result.
_MOST_UNTESTED = 0.5
#: A column with more values than this is no yes-or-no with a code or two for "unknown".
_MOST_VALUES = 4


def warn_of_subgroup(data: pd.DataFrame, outcome: str, tested: np.ndarray) -> None:
    """Warn if everyone with a result shares one value of a column, and most people have another."""
    if 1 - tested.mean() <= _MOST_UNTESTED:
        return
    for name, values in data.items():
        if name == outcome or _TAKING_PART.search(words(name)) or not values.head().map(pd.api.types.is_scalar).all():
            continue
        theirs = values[tested]
        if theirs.notna().all() and theirs.nunique() == 1 and values.nunique() <= _MOST_VALUES:
            others, value = values.notna() & (values != theirs.iloc[0]), columns.label(theirs.iloc[0])
            if others.mean() > _MOST_UNTESTED and tested[~others.to_numpy(dtype=bool)].mean() > 0.3:
                warn(
                    f"outcome: {outcome!r} is known only where {name!r} is {value}, and will be imputed for the "
                    f"{others.mean():.0%} of people with another {name!r}. If it is defined only for that group, as "
                    "viral suppression is for people with HIV, keep only their rows, and for a burden count only them."
                )
                return
