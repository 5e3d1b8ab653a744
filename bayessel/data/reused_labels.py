"""Labels, such as cluster numbers, that stand for several places."""

import re
from collections.abc import Sequence

import pandas as pd

from bayessel.data.periods import period_columns
from bayessel.data.vocabulary import mentions, words
from bayessel.errors import warn

_CLUSTER = re.compile(r"\b(cluster|clust|psu|ea|grappe|conglomerado|[hm]?v 0[02]1)\b")
#: A few clusters straddle a border or are misplaced. More than this share in several areas are different places.
_STRAYS = 0.2


def warn_of_reused_labels(
    data: pd.DataFrame, name: str, within: Sequence[str], area: str | None, role: str, *, is_cluster: bool
) -> None:
    """Each survey numbers its clusters from one, and so may each district, but one label is taken for one place.

    `within` are columns inside which the labels are known to be numbered.
    """
    if name == area:
        return
    places = [area] if area else [other for other in data if isinstance(other, str) and mentions(other, "place")]
    places = [other for other in places if other != name and 1 < data[other].nunique() < data[name].nunique()]
    is_cluster = is_cluster or bool(_CLUSTER.search(words(name)))
    periods = period_columns(data, [name, *within, *places])
    if not (is_cluster or periods):
        return

    def straying(other: str, *keys: str) -> float:
        """The share of labels that occur with several values of another column."""
        return float((data.groupby([name, *within, *keys], observed=True)[other].nunique() > 1).mean())

    for place in [place for place in places if straying(place) > _STRAYS]:
        apart = next((period for period in periods if straying(place, period) < _STRAYS / 4), None)
        if apart is not None or is_cluster:
            between = f" from one {apart!r} to the next" if apart else ""
            warn(
                f"{role}: {straying(place):.0%} of the values of {name!r} recur in another {place!r}{between}. Places "
                "that share a number are taken for one, which makes intervals wrong. Give each its own label, as in "
                f'data["{name}"] = data.groupby(["{apart or place}", "{name}"]).ngroup().'
            )
            return
    surveys = [period for period in periods if "survey" in words(period) and straying(period) > _STRAYS]
    if is_cluster and surveys and not places:
        warn(
            f"{role}: the values of {name!r} recur in more than one {surveys[0]!r}, and are taken for the same places. "
            f'Unless they are, number them apart: data["{name}"] = data.groupby(["{surveys[0]}", "{name}"]).ngroup().'
        )
