"""The priors and predictors of a model with additive predictors as a PyMC graph, and the graph that `sample()` runs.

The graph that users get has a log-likelihood for each row. The sampler's has the same priors and the same total,
computed in one pass over the distinct rows, and reads its data at run time.
"""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from bayessel.algebra.design import Block, Design
from bayessel.algebra.lookup_op import Predictors
from bayessel.algebra.lookups import write_program
from bayessel.algebra.tensors import AsTensor, constant, run_time, tabulated
from bayessel.engines.nuts.roots import take_roots
from bayessel.engines.nuts.totals import Totals
from bayessel.engines.nuts.whitening import APART, DEPENDENCE, FREE, LEADING, RIDGE, SHRUNK, SMOOTH, Stages, Whitening
from bayessel.engines.nuts.whitening_op import unwhitened
from bayessel.engines.preconditioner import Preconditioner
from bayessel.model.bym2 import Bym2
from bayessel.model.dependence import BEYOND_PRIOR, LATENT_REACH
from bayessel.model.equations import Equations
from bayessel.model.prior_variables import prior_vector
from bayessel.model.priors import SD_AMONG_TESTED, AdditivePriors
from bayessel.model.specification import Specification
from bayessel.terms.smooths import Smooth

#: In a model with more coefficients than this, a term with over a third as many is not whitened densely.
_DENSE = 400


def _heavy_tails(priors: AdditivePriors, as_tensor: AsTensor) -> Iterator[tuple[list[int], TensorVariable]]:
    """Student, Cauchy and Laplace priors are normals with random sds. This gives their coefficients and those sds."""
    if student := priors.student_tails:
        half = as_tensor(np.array(list(student.values())) / 2)
        yield list(student), 1 / pt.sqrt(pm.Gamma("student_precision", half, half, shape=len(student)))
    if laplace := priors.laplace_tails:
        yield laplace, pt.sqrt(pm.Exponential("laplace_variance", 0.5, shape=len(laplace)))


def _coordinates(equations: Equations, priors: AdditivePriors, guess: Preconditioner) -> tuple[Stages, list[Totals]]:
    totals = [Totals.of(term, equations) for term in priors.mixed]
    for term in totals:
        guess = term.picture(guess)
    stages = np.where(priors.scale_index >= 0, SHRUNK, FREE)
    for latent in equations.smooths:
        assert isinstance(latent.term, Smooth)
        large = equations.width > _DENSE and latent.term.width > _DENSE // 3
        stages[latent.penalised] = APART if large else RIDGE if latent.block.table is None else SMOOTH
    if priors.dependence is not None:
        stages[priors.dependence.index] = LEADING
        own = stages[next(e.span for e in equations if e.span.start <= priors.dependence.index < e.span.stop)]
        own[own == SMOOTH] = DEPENDENCE
    return Stages.of(guess, stages), totals


def _smooth_sds(priors: AdditivePriors, as_tensor: AsTensor) -> TensorVariable:
    """The sds that have the priors. With any attenuation they are not yet `sd`."""
    if not priors.mixed:
        return prior_vector(priors.sd_name, priors.smooths, as_tensor, "smooth")
    sds = free = prior_vector("sd_or_share", priors.smooths, as_tensor)
    for term in priors.mixed:
        logit = tabulated(partial(_logit_share, term), free[term.iid], LATENT_REACH, as_tensor, pieces=40)
        sds = sds[[term.spatial, term.iid]].set(free[term.spatial] * pt.sqrt(pt.sigmoid(pt.stack([logit, -logit]))))
    return pm.Deterministic(priors.sd_name, sds, dims="smooth")


def _logit_share(term: Bym2, latent: np.ndarray) -> np.ndarray:
    return special.logit(term.share_at(special.ndtr(latent)))


def _multipliers(
    equations: Equations, priors: AdditivePriors, as_tensor: AsTensor
) -> tuple[TensorVariable, np.ndarray]:
    """A vector, and for each coefficient a column that picks two of its elements. They multiply its prior's width."""
    parts = [pt.ones(1), *([_smooth_sds(priors, as_tensor)] if priors.smooths else [])]
    if priors.scales:
        parts.append(prior_vector("scale", list(priors.scales.values()), as_tensor, "shared_scale"))
    choice, count = np.zeros((2, equations.width), dtype=np.int64), 1 + len(priors.smooths) + len(priors.scales)
    choice[0] = 1 + np.where(priors.scale_index >= 0, len(priors.smooths) + priors.scale_index, equations.penalty_index)
    for members, sds in _heavy_tails(priors, as_tensor):
        parts.append(sds)
        choice[1, members] = np.arange(count, count := count + len(members))
    take_roots(pm.modelcontext(None))
    return pt.concatenate(parts), choice


def _attenuated_sds(priors: AdditivePriors, attenuation: TensorVariable) -> TensorVariable:
    """Adds `sd`, and gives each of its elements over the one that has the prior."""
    among_tested = pm.modelcontext(None)[SD_AMONG_TESTED]
    sds = among_tested * pt.switch(priors.attenuated_smooths, attenuation, 1.0)
    return pm.Deterministic("sd", sds, dims="smooth") / among_tested


def _with_loadings(specification: Specification, beta: TensorVariable, as_tensor: AsTensor) -> TensorVariable:
    """Adds `loading` and `beta`, from coefficients whose twins hold only their own parts."""
    loadings, priors = specification.equations.loadings, specification.priors
    if loadings:
        values = prior_vector("loading", priors.loadings, as_tensor, "linked_place")
        sides = [(own.source, own.target, np.full(len(own.source), i)) for i, own in enumerate(loadings)]
        source, target, which = map(as_tensor, np.hstack(sides))
        beta = beta[target].inc(values[which] * beta[source])
    return pm.Deterministic("beta", beta, dims="coefficient")


def stated_coefficients(specification: Specification, guess: Preconditioner | None) -> TensorVariable:
    """`beta`, with its priors. A graph that is only to be simulated from needs no `guess`.

    Those are on `centred`, which holds intercepts at the covariates' means, attenuated effects as they are among the
    tested, and a twin's own part alone. Where the leading coefficient's prior is on its reading, `centred` holds a
    standard normal variable, which a curve turns into that coefficient.
    """
    equations, priors = specification.equations, specification.priors
    (multipliers, choice), dependence = _multipliers(equations, priors, constant), priors.dependence
    centred = pm.Normal(
        "centred",
        constant(priors.centres),
        constant(priors.widths) * multipliers[choice[0]] * multipliers[choice[1]],
        shape=equations.width,
        dims="coefficient",
        default_transform=None if guess is None else Whitening(*_coordinates(equations, priors, guess)),
    )
    if dependence is not None and dependence.on_tau:
        latent = centred[dependence.index]
        attenuation = tabulated(dependence.attenuation_at_latent, latent, LATENT_REACH, constant)
        beyond = (latent - pt.clip(latent, -BEYOND_PRIOR, BEYOND_PRIOR)) * (1 if dependence.tau.rising else -1)
        centred = latent.set(tabulated(dependence.from_latent, latent, LATENT_REACH, constant) + beyond)
        factors = pt.switch(priors.attenuated, attenuation, 1.0)
        if priors.attenuated_smooths.any():
            # The smooths' factors come by way of `sd`, so that pm.do on it reaches their coefficients.
            penalised = np.flatnonzero(equations.penalty_index >= 0)
            factors = factors[penalised].set(_attenuated_sds(priors, attenuation)[equations.penalty_index[penalised]])
        centred = centred * factors
    if len(priors.centring.rows):
        centred = centred[priors.centring.rows].inc(-constant(priors.centring.means) @ centred)
    return _with_loadings(specification, centred, constant)


def _samplers_coefficients(specification: Specification, guess: Preconditioner) -> TensorVariable:
    """The same `beta` and `centred`, with the transform written out, because PyMC's cannot read run-time data."""
    equations, priors = specification.equations, specification.priors
    multipliers, choice = _multipliers(equations, priors, run_time)
    (stages, totals), cosines = _coordinates(equations, priors, guess), []
    for term in totals:
        spatial_sd, iid_sd = (multipliers[choice[0, span.start]] for span in (term.spatial, term.iid))
        sds = term.sds(spatial_sd, iid_sd, run_time)
        cosines.append(spatial_sd / sds)
        multipliers, choice = pt.concatenate([sds, multipliers]), choice + term.rank
        choice[0, term.places] = np.arange(term.rank)
    value = pm.Flat("whitened", shape=equations.width, dims="whitened_dim")
    beta, centred, log_prior, attenuation = unwhitened(value, multipliers, choice, stages, priors)
    # Centring reads no smooth, and attenuation scales a term's parts alike, so the totals can be split after both.
    for term, own in zip(totals, cosines, strict=True):
        beta, centred = (term.to_parts(values, own, run_time) for values in (beta, centred))
    pm.Deterministic("centred", centred, dims="coefficient")
    pm.Potential("prior", log_prior)
    if priors.attenuated_smooths.any():
        _attenuated_sds(priors, attenuation)
    return _with_loadings(specification, beta, run_time)


def _program(
    equations: Equations, beta: TensorVariable, rows: np.ndarray, first_only: int, as_tensor: AsTensor
) -> list[TensorVariable]:
    """The inputs of an Op that finds the predictors of these rows. The leading `first_only` need one equation."""
    parts, width, count = [], equations.width, len(rows)
    for i, equation in enumerate(equations):
        skip = first_only if i else 0
        parts.append((equation.design.take(rows[skip:]), equation.span.start, equation.role.slot * count + skip))
    for design, _, at in list(parts):
        if design.offset is not None:
            # An offset is one more column, whose coefficient is fixed at one.
            column = Block(np.zeros(design.rows, dtype=np.intp), None, 1, design.offset)
            parts.append((Design([column], design.rows), width, at))
            beta, width = pt.concatenate([beta, as_tensor([1.0])]), width + 1
    for slot, value in equations.fixed_slots.items():
        parts.append((Design([Block(np.zeros(count, dtype=np.intp), None, 1)], count), width, slot * count))
        beta, width = pt.concatenate([beta, as_tensor([value])]), width + 1
    program = write_program(parts, width, len(equations.constants) * count)
    return [beta, *(as_tensor(values, any_length=True) for values in (program.steps, program.indices, program.numbers))]


def predictor(design: Design, coefficients: TensorVariable) -> TensorVariable:
    program = write_program([(design, 0, 0)], design.width, design.rows)
    found = Predictors().outputs_of(coefficients, *map(constant, (program.steps, program.indices, program.numbers)))[0]
    found = pt.specify_shape(found, design.rows)
    return found if design.offset is None else found + design.offset


def by_slot(equations: Equations, own: Mapping[int, TensorVariable], rows: int) -> TensorVariable:
    """Predictors in the shape (rows, slots). A slot that is not among them has the equations' constant."""
    constants = np.nan_to_num(equations.constants)
    return pt.stack([own.get(slot, pt.full((rows,), value)) for slot, value in enumerate(constants)], axis=1)


def samplers_graph(specification: Specification, guess: Preconditioner) -> pm.Model:
    equations, response = specification.equations, specification.response
    with pm.Model(
        model=None, coords=specification.coordinates | {"whitened_dim": range(equations.width)}, check_bounds=False
    ) as graph:
        beta = _samplers_coefficients(specification, guess)
        total = response.total(
            lambda: _program(equations, beta, response.rows, response.first_only, run_time), run_time
        )
        if total is None:
            graph.add_coord(response.dim, response.used)
            own = {each.role.slot: predictor(each.design.take(response.used), beta[each.span]) for each in equations}
            response.observe(by_slot(equations, own, len(response.used)))
        else:
            pm.Potential("response", total)
    return graph
