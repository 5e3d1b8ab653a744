"""A model's priors, laid out for the engines: by coefficient, by smooth and by loading."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayessel.errors import InputError, listing
from bayessel.model import bym2
from bayessel.model.centring import Centring, centring
from bayessel.model.defaults import default_priors, scale_name
from bayessel.model.dependence import Dependence, KendallsTau
from bayessel.model.distributions import Prior, resolve_priors
from bayessel.model.equations import Equations, LatentTerm
from bayessel.terms.parametric import INTERCEPT

WIDE = "wide"
#: A graph's free variable behind `sd`, where some smooths' priors are on their effects among the tested.
SD_AMONG_TESTED = "sd_among_tested"
#: What `priors=` takes in a model with additive predictors: "wide", or priors by name.
type GivenPriors = str | Mapping[str, object] | None


@dataclass(frozen=True, eq=False)
class AdditivePriors:
    #: By printed name, and the names of those that are not today's defaults.
    named: dict[str, Prior]
    chosen: tuple[str, ...]
    #: Each coefficient's prior, or None where a smooth's standard deviation sets it. Where the dependence's prior is
    #: on tau, this holds the standard normal that stands for it in a graph.
    coefficients: list[Prior | None]
    #: Each smooth's sd. A BYM2 term's two parts have its total sd, and a standard normal that stands for its share.
    smooths: list[Prior]
    #: The shared scales that some coefficient's prior is multiplied by.
    scales: dict[str, Prior]
    loadings: list[Prior]
    centring: Centring
    dependence: Dependence | None
    mixed: list[bym2.Bym2]
    #: Marks the coefficients, and the smooths, that are the dependence's attenuation times what has the prior.
    attenuated: np.ndarray
    attenuated_smooths: np.ndarray

    def choices(self) -> dict[str, Prior]:
        """What a variant of the model must be given to have these priors. A saved fit's may be an older default."""
        return {name: prior for name, prior in self.named.items() if name in self.chosen}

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

    @property
    def sd_name(self) -> str:
        """A graph's name for the sds that have the priors."""
        return SD_AMONG_TESTED if self.attenuated_smooths.any() else "sd"

    @cached_property
    def student_tails(self) -> dict[int, float]:
        """The degrees of freedom of each coefficient whose prior is a Student's t, which includes the Cauchy."""
        heavy = ((i, p) for i, p in enumerate(self.coefficients) if p and p.dist in ("StudentT", "Cauchy"))
        return {i: prior.parameters.get("nu", 1.0) for i, prior in heavy}

    @cached_property
    def laplace_tails(self) -> list[int]:
        return [i for i, prior in enumerate(self.coefficients) if prior and prior.dist == "Laplace"]

    def attenuation(self, coefficients: np.ndarray, marked: np.ndarray) -> np.ndarray:
        """Along the last axis: the attenuation at these coefficients for each entry that is `marked`, or else one."""
        if self.dependence is None or not marked.any():
            return np.ones((*coefficients.shape[:-1], len(marked)))
        return np.where(marked, self.dependence.attenuation(coefficients[..., [self.dependence.index]]), 1.0)

    def draw_sds(self, rng: np.random.Generator, size: int) -> list[np.ndarray]:
        """Each smooth's standard deviation before any attenuation, drawn from the prior."""
        sds = [prior.draw(rng, size) for prior in self.smooths]
        for term in self.mixed:
            total, share = sds[term.spatial], term.share_at(rng.random(size))
            sds[term.spatial], sds[term.iid] = total * np.sqrt(share), total * np.sqrt(1 - share)
        return sds

    def smooth_log_density(self, sds: np.ndarray) -> np.ndarray:
        """At sds of shape (draws, smooths), before any attenuation. A BYM2 term counts by its total sd."""
        sds = sds.copy()
        for term in self.mixed:
            sds[:, term.spatial], sds[:, term.iid] = np.hypot(sds[:, term.spatial], sds[:, term.iid]), 0.0
        return np.sum([prior.log_density(sd) for prior, sd in zip(self.smooths, sds.T, strict=True)], axis=0)


def _asked(given: object) -> dict[str, object]:
    if given is None or isinstance(given, Mapping):
        return dict(given or {})
    if not isinstance(given, str) or given.strip().casefold() != WIDE:
        shown = repr(given) if isinstance(given, str) else f"a {type(given).__name__}"
        raise InputError(f'priors must map names to priors, or be "{WIDE}", and not be {shown}.')
    return {}


def _read_intercept(equations: Equations) -> tuple[LatentTerm, KendallsTau] | None:
    intercepts = (latent for latent in equations.terms if latent.term.name == INTERCEPT)
    return next(((latent, latent.equation.role.tau) for latent in intercepts if latent.equation.role.tau), None)


def _dependence(latent: LatentTerm, tau: KendallsTau, asked: Mapping[str, object], own: Prior) -> Dependence:
    """`own` is the prior on the coefficient itself, which stands only if it was asked for."""
    names = [name for name in (*tau.names, latent.name) if name in asked]
    if len(names) > 1:
        raise InputError(f"priors: {names[0]!r} and {names[1]!r} are priors on one parameter. Keep one.")
    if names == [latent.name]:
        return Dependence(latent.span.start, tau, own, None)
    if not names:
        return Dependence(latent.span.start, tau, tau.default, tau.name)
    return Dependence(latent.span.start, tau, tau.checked_prior(names[0], asked[names[0]]), names[0])


def _without_unused_scales(
    equations: Equations, named: dict[str, Prior], asked: Mapping[str, object]
) -> dict[str, Prior]:
    used = {prior.times for prior in named.values()}
    unused = [name for equation in equations if (name := scale_name(equation.name)) in named and name not in used]
    if wasted := [name for name in unused if name in asked]:
        raise InputError(
            f"priors: every coefficient has a prior of its own, so {listing(wasted)} would do nothing. Remove it."
        )
    return {name: prior for name, prior in named.items() if name not in unused}


def _check_among_tested(equations: Equations, named: Mapping[str, Prior], on_tau: bool) -> None:
    """With no dependence to learn, the tested are like everyone else as far as a prior goes."""
    marked = [name for name, prior in named.items() if prior.among_tested]
    if wrong := [name for name in marked if not name.startswith("outcome:") or name.endswith(("(scale)", ":share"))]:
        raise InputError(f'priors: {listing(wrong)} is no effect on the outcome, so it takes no "among". Remove that.')
    if marked and not on_tau and any(equation.role.attenuated for equation in equations):
        raise InputError(
            f'priors: "among" in {listing(marked, 3)} needs a dependence with an intercept, and with its prior on '
            '"tau" or "odds_ratio". Remove "among".'
        )


def additive_priors(equations: Equations, given: object) -> AdditivePriors:
    """A parametric term's name sets all its coefficients, and a coefficient's name that one alone."""
    asked, read = _asked(given), _read_intercept(equations)
    on_tau = read is not None and read[0].name not in asked
    defaults, keys = default_priors(equations, asked, isinstance(given, str), on_tau)
    taus = () if read is None else read[1].names
    named = resolve_priors(defaults, {name: prior for name, prior in asked.items() if name not in taus}, taus)
    _check_among_tested(equations, named, on_tau)
    coefficients = [None if key is None else named[key] for key in keys]
    dependence = None if read is None else _dependence(*read, asked, named[read[0].name])
    if read is not None and dependence is not None and dependence.on is not None:
        named = dict(
            (dependence.on, dependence.prior) if name == read[0].name else (name, p) for name, p in named.items()
        )
        coefficients[dependence.index] = Prior.of("Normal", sigma=1.0)
    named = _without_unused_scales(equations, named, asked)
    usual = defaults if given is None else default_priors(equations, {}, False, on_tau)[0]
    if read is not None:
        usual = {name: prior for name, prior in usual.items() if name != read[0].name} | {read[1].name: read[1].default}

    mixed = bym2.bym2_terms(equations, named)
    totals = {part: term.sd for term in mixed for part in (term.spatial, term.iid)}
    sds = [totals.get(i) or named[latent.name] for i, latent in enumerate(equations.smooths)]
    shares = {term.iid: Prior.of("Normal", sigma=1.0) for term in mixed}
    at_means = np.array([bool(prior and prior.at_means) for prior in coefficients])
    at_means[[latent.span.start for latent in equations.terms if latent.term.name == INTERCEPT]] = True
    own_or_sd = [prior or sds[smooth] for prior, smooth in zip(coefficients, equations.penalty_index, strict=True)]
    return AdditivePriors(
        named=named,
        chosen=tuple(name for name, prior in named.items() if prior != usual.get(name)),
        coefficients=coefficients,
        smooths=[shares.get(i, sd) for i, sd in enumerate(sds)],
        scales={name: prior for name, prior in named.items() if any(p.times == name for p in named.values())},
        loadings=[named[loading.name] for loading in equations.loadings],
        centring=centring(equations, at_means),
        dependence=dependence,
        mixed=mixed,
        attenuated=np.array([on_tau and prior.among_tested for prior in own_or_sd], dtype=bool),
        attenuated_smooths=np.array([on_tau and sd.among_tested for sd in sds], dtype=bool),
    )
