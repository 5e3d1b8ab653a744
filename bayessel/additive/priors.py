"""Default priors. They are set on the scale of the predictor, so a covariate's units never matter.

An equation's effects share one scale, which is learnt. Under fixed wide priors, every coefficient would favour whatever
state of the other equations makes the coefficients large, and dozens of them would add up to a strong prior that nobody
chose. The tails are heavy so that one large effect is not shrunk along with many small ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayessel.additive import bym2
from bayessel.additive.distributions import Prior, resolve_priors
from bayessel.additive.equations import Equations, Placed
from bayessel.additive.readings import Leading
from bayessel.errors import InputError
from bayessel.terms.parametric import INTERCEPT, Parametric

#: In probits: an intercept's sd, and the median of a shared scale or of a smooth's sd.
LEVEL, TYPICAL = 1.5, 0.1
#: The sd of the log of those scales, so that 95% lie between 0.01 and 1.05. A prior that is flat near zero, such as a
#: half-normal, would itself act as one wide prior for every scale.
LOG_SD = 1.2
#: The degrees of freedom of an effect's Student-t prior.
TAILS = 3.0


@dataclass(frozen=True, eq=False)
class AdditivePriors:
    #: By printed name.
    named: dict[str, Prior]
    #: Each coefficient's prior, or None where a smooth's standard deviation sets it. Where the leading coefficient's
    #: prior is on its reading, this holds the standard normal that stands for it in a graph.
    coefficients: list[Prior | None]
    #: Each smooth's sd. A BYM2 term's two parts have its total sd, and a standard normal that stands for its share.
    smooths: list[Prior]
    #: The shared scales that some coefficient's prior is multiplied by.
    scales: dict[str, Prior]
    #: An intercept's prior is on the predictor at the covariates' means, `intercept + means @ coefficients`.
    intercepts: np.ndarray
    means: np.ndarray
    leading: Leading | None
    mixed: list[bym2.Bym2]

    @cached_property
    def centres(self) -> np.ndarray:
        return np.array([0.0 if prior is None else prior.location for prior in self.coefficients])

    @cached_property
    def widths(self) -> np.ndarray:
        """Each prior's own scale parameter, before any multiplier. It is one for a smooth's coefficients."""
        return np.array([1.0 if prior is None else prior.width for prior in self.coefficients])

    @cached_property
    def scale_index(self) -> np.ndarray:
        """For each coefficient, which of `scales` multiplies its prior, or -1."""
        names = list(self.scales)
        return np.array([names.index(prior.times) if prior and prior.times else -1 for prior in self.coefficients])

    def draw_sds(self, rng: np.random.Generator, size: int) -> list[np.ndarray]:
        """Each smooth's standard deviation, drawn from the prior."""
        sds = [prior.draw(rng, size) for prior in self.smooths]
        for term in self.mixed:
            total, share = sds[term.spatial], term.share_at(rng.random(size))
            sds[term.spatial], sds[term.iid] = total * np.sqrt(share), total * np.sqrt(1 - share)
        return sds

    def smooth_log_density(self, sds: np.ndarray) -> np.ndarray:
        """At sds of shape (draws, smooths). A BYM2 term counts by its total sd."""
        sds = sds.copy()
        for term in self.mixed:
            sds[:, term.spatial], sds[:, term.iid] = np.hypot(sds[:, term.spatial], sds[:, term.iid]), 0.0
        return np.sum([prior.log_density(sd) for prior, sd in zip(self.smooths, sds.T, strict=True)], axis=0)

    def uncentred(self, centred: np.ndarray) -> np.ndarray:
        """Coefficients, along the last axis, from those whose intercepts are at the covariates' means."""
        found = centred.copy()
        found[..., self.intercepts] -= centred @ self.means.T
        return found

    def centred(self, coefficients: np.ndarray) -> np.ndarray:
        found = coefficients.copy()
        found[..., self.intercepts] += coefficients @ self.means.T
        return found


def column_moments(placed: Placed) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean, and the change in it whose effect has the prior: a step if it has two values, else 2 sd."""
    block = placed.block.take(np.flatnonzero(placed.equation.role.informing))
    mean = block.sums(np.full(len(block.index), 1 / len(block.index)))
    assert isinstance(placed.term, Parametric)
    if None not in placed.term.levels:
        return mean, np.ones(len(mean))
    values = block.dot(np.ones(block.width))
    if INTERCEPT not in placed.equation.predictor.column_names or np.ptp(values) == 0:
        return mean, np.full(len(mean), np.sqrt(np.mean(values**2)))
    return mean, np.full(len(mean), np.ptp(values) if len(np.unique(values)) == 2 else 2 * values.std())


def scale_name(equation: str) -> str:
    return f"{equation}:(scale)"


def _scale_prior(unit: float) -> Prior:
    return Prior.of("LogNormal", mu=float(np.log(TYPICAL * unit)), sigma=LOG_SD)


def _effect_prior(placed: Placed, step: float) -> Prior:
    """For a coefficient whose effect is judged over this step of its column."""
    role = placed.equation.role
    # Effects in a late equation are hard to learn and are rarely as large as its level.
    size = role.unit / step / (2 if role.late else 1)
    return replace(Prior.of("StudentT", nu=TAILS, sigma=size), times=scale_name(placed.equation.name))


def _defaults(equations: Equations, asked: Mapping[str, object]) -> tuple[dict[str, Prior], list[str | None]]:
    """Every default by name, and the name of each coefficient's. Its own name is used only if `asked` for."""
    defaults: dict[str, Prior] = {}
    keys: list[str | None] = [None] * equations.width
    for placed in equations.terms:
        term, unit, first = placed.term, placed.equation.role.unit, placed.span.start
        if bym2.is_bym2(placed):
            defaults |= bym2.default_priors(placed)
            continue
        if not isinstance(term, Parametric):
            defaults[placed.name] = _scale_prior(unit)
            if term.free:
                # The straight part has a mean square of one, so 2 sd is two units.
                defaults[f"{placed.name}:linear"] = _effect_prior(placed, 2.0)
                keys[first : first + term.free] = [f"{placed.name}:linear"] * term.free
            continue
        step = column_moments(placed)[1][0]
        # Without an intercept, the first term stands in for one.
        is_level = first == placed.equation.span.start
        defaults[placed.name] = (
            Prior.of("Normal", sigma=LEVEL * unit / step) if is_level else _effect_prior(placed, step)
        )
        if is_level and None not in term.levels and placed.equation.mean_offset:
            defaults[placed.name] = Prior.of("Normal", mu=-placed.equation.mean_offset, sigma=LEVEL * unit / step)
        for i in range(first, placed.span.stop):
            keys[i] = equations.names[i] if equations.names[i] in asked else placed.name
            defaults[str(keys[i])] = defaults[placed.name]
    scales = dict.fromkeys(prior.times for prior in defaults.values() if prior.times)
    return defaults | dict.fromkeys(scales, _scale_prior(1.0)), keys


def additive_priors(equations: Equations, given: object) -> AdditivePriors:
    """A parametric term's name sets all its coefficients, and a coefficient's name that one alone."""
    asked = dict(given) if isinstance(given, Mapping) else {}
    defaults, keys = _defaults(equations, asked)
    intercepts = [placed for placed in equations.terms if placed.term.name == INTERCEPT]
    read = next(((placed, placed.equation.role.reading) for placed in intercepts if placed.equation.role.reading), None)
    own = None if read is None else asked.pop(read[1].name, None)
    named = resolve_priors(defaults, asked if isinstance(given, Mapping) else given)
    coefficients, leading = [None if key is None else named[key] for key in keys], None
    if read is not None:
        placed, reading = read
        if placed.name in asked and own is not None:
            raise InputError(f"priors: {reading.name!r} and {placed.name!r} are priors on one parameter. Keep one.")
        if placed.name in asked:
            leading = Leading(placed.span.start, reading, named[placed.name], on_reading=False)
        else:
            prior = reading.default if own is None else reading.checked_prior(own)
            leading = Leading(placed.span.start, reading, prior, on_reading=True)
            named = dict((reading.name, prior) if name == placed.name else (name, p) for name, p in named.items())
            coefficients[leading.index] = Prior.of("Normal", sigma=1.0)
    used = {prior.times for prior in named.values()}
    for name in [name for equation in equations if (name := scale_name(equation.name)) in named and name not in used]:
        if name in asked:
            raise InputError(
                f"priors: every coefficient has a prior of its own, so {name!r} would do nothing. Remove it."
            )
        del named[name]
    means = np.zeros((len(intercepts), equations.width))
    for row, intercept in zip(means, intercepts, strict=True):
        for placed in equations.terms:
            if (
                placed.equation is intercept.equation
                and placed is not intercept
                and isinstance(placed.term, Parametric)
            ):
                row[placed.span] = column_moments(placed)[0]
    mixed = bym2.bym2_terms(equations, named)
    parts = {term.spatial: term.sd for term in mixed} | {term.iid: Prior.of("Normal", sigma=1.0) for term in mixed}
    return AdditivePriors(
        named,
        coefficients,
        [parts.get(i) or named[placed.name] for i, placed in enumerate(equations.smooths)],
        {name: prior for name, prior in named.items() if name in used},
        np.array([placed.span.start for placed in intercepts], dtype=np.int64),
        means,
        leading,
        mixed,
    )
