"""Average marginal effects, each as an estimand that any question can then be asked of."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayessel.data import columns
from bayessel.errors import InputError, suggestion
from bayessel.model.census import variables_read
from bayessel.model.differences import Difference, MovedBy, SetTo
from bayessel.model.made_columns import warn_of_made_columns
from bayessel.model.specification import Specification
from bayessel.terms.column_values import comparisons

#: A slope is a central difference over this share of the column's sd, which leaves about six digits.
_STEP = 1e-4
_MOST_LEVELS = 200


def slope_estimands(specification: Specification, names: str | Sequence[str] | None) -> dict[str, Difference]:
    """By label. With no `names`, those of every covariate other than the places with a ridge term or field."""
    known = specification.covariates
    if names is None:
        wanted = [name for name in known if name not in (*specification.ridge_columns, specification.area)]
    else:
        wanted = [names] if isinstance(names, str) or not isinstance(names, Sequence) else list(names)
    if not wanted:
        raise InputError(
            "slopes: the outcome's formula has no covariate to take a slope in. See contrast() for places."
        )
    for name in wanted:
        if not isinstance(name, str) or name not in known:
            raise InputError(f"slopes: {name!r} is not a column that the answer depends on. {suggestion(name, known)}")
    warn_of_made_columns(specification, wanted)
    return {label: found for name in wanted for label, found in _of_column(specification, name)}


def _of_column(specification: Specification, name: str) -> Iterator[tuple[str, Difference]]:
    values, estimand = specification.data[name], specification.estimand
    uses = [(node, kind) for node, kind in variables_read(specification) if name in node.names()]
    has_steps = any(name in test.names() for node, _ in uses for test in comparisons(node))
    if all(kind == "number" for _, kind in uses) and values.nunique() > 2 and not has_steps:
        numbers = columns.numeric(specification.data, name, "slopes")
        # A positive column may be under a logarithm, so no step takes it to zero.
        step = min(_STEP * numbers.std(), 0.01 * numbers.min() if numbers.min() > 0 else np.inf)
        yield name, Difference(estimand, MovedBy(name, step), MovedBy(name, -step), 2 * step)
        return
    codes, labels = columns.levels(values)
    if len(labels) > _MOST_LEVELS or (has_steps and values.dtype.kind in "iuf" and len(labels) > 2):
        why = (
            "the formula compares it with a value, so it acts in steps" if has_steps else f"it has {len(labels)} levels"
        )
        raise InputError(
            f"slopes: {name!r} has no one slope, since {why}. Name other columns, and for this one compare "
            "draws(data=...) of two copies of the table."
        )
    first, *others = (SetTo(values.iloc[[row]]) for row in np.unique(codes, return_index=True)[1])
    reference, *texts = columns.labels(labels)
    for text, other in zip(texts, others, strict=True):
        yield f"{name}: {text} - {reference}", Difference(estimand, other, first)
