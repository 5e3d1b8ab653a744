"""From the sampler's coordinates to the coefficients and their log prior, as one Op with its own gradient.

`whitening.Whitening` states the same map in PyTensor's operations. Those make hundreds of nodes, which take a minute to
compile for each new model. This is compiled once for all models.
"""

import numpy as np
import pytensor.tensor as pt
from numba.core import types
from numba.core.dispatcher import Dispatcher
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Variable
from pytensor.tensor import TensorVariable

import bayessel.model.dependence
from bayessel.algebra.tensors import cubic_pieces, run_time
from bayessel.compiling import disk_cached, once, source_hash
from bayessel.engines.nuts.whitening import Stages
from bayessel.model.dependence import LATENT_REACH
from bayessel.model.priors import AdditivePriors
from bayessel.native import VECTOR, NativeOp

_VERSION = source_hash([__file__, bayessel.model.dependence.__file__])
_MATRIX = types.Array(types.float64, 2, "C", readonly=True)
#: The arguments that both passes share, from `value` to `means`.
_SHARED = (
    VECTOR, VECTOR, types.Array(types.int64, 2, "C", readonly=True), _MATRIX, VECTOR, VECTOR, _MATRIX,
    types.Array(types.int64, 1, "C", readonly=True), _MATRIX,
)  # fmt: skip
# The tables have a row for each coefficient, in the order of the stages. These are the columns of `places`: its
# position in the model, the two multipliers of its prior sd, how many earlier coefficients it is regressed on, and the
# first coordinate of its noise.
_POSITION, _FIRST, _SECOND, _REGRESSORS, _NOISE_FROM = range(5)
# The columns of `numbers`. The last ones are its mean, as a polynomial in the leading coefficient's tanh.
_MU, _WIDTH, _FIXED, _WEIGHT, _ATTENUATED, _MEAN = range(6)
# The columns of the working values that the forward pass leaves for the backward one. The last three are the
# leading coefficient's alone.
_VALUE, _SIGMA, _SHRINK, _CENTRE, _NOISE, _MEAN_SLOPE, _CURVE_SLOPE, _ATTENUATION, _ATTENUATION_SLOPE = range(9)


def _forward(
    value: np.ndarray,
    multipliers: np.ndarray,
    places: np.ndarray,
    numbers: np.ndarray,
    triangles: np.ndarray,
    bend: np.ndarray,
    curve: np.ndarray,
    intercepts: np.ndarray,
    means: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    size, at, level, log_prior = len(places), 0, 0.0, np.zeros(1)
    if len(value) != size:
        raise ValueError("The coordinates do not fit the model.")
    beta, centred, residuals, working = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros((size, 9))
    for i in range(size):
        sigma = numbers[i, _WIDTH] * multipliers[places[i, _FIRST]] * multipliers[places[i, _SECOND]]
        shrink = 1 / (numbers[i, _FIXED] + numbers[i, _WEIGHT] / (sigma * sigma))
        mean = slope = regression = noise = 0.0
        for j in range(numbers.shape[1] - 1, _MEAN - 1, -1):
            mean, slope = mean * level + numbers[i, j], slope * level + mean
        row, count = triangles[at:], places[i, _REGRESSORS]
        for j in range(count):
            regression += row[j] * residuals[j]
        row, own = row[count:], value[places[i, _NOISE_FROM] : i + 1]
        for j in range(len(own)):
            noise += row[j] * own[j]
        at += count + len(own)
        found = shrink * (mean + regression) + np.sqrt(shrink) * noise
        log_prior[0] += 0.5 * (np.log(shrink / (sigma * sigma)) - ((found - numbers[i, _MU]) / sigma) ** 2)
        centred[places[i, _POSITION]] = beta[places[i, _POSITION]] = found
        working[i, _VALUE], working[i, _SIGMA], working[i, _SHRINK] = found, sigma, shrink
        working[i, _CENTRE], working[i, _NOISE], working[i, _MEAN_SLOPE] = mean + regression, noise, slope
        if i == 0 and len(bend):
            level = np.tanh(bend[1] * (found - bend[0]))
        else:
            residuals[i] = found - mean
    if len(curve):
        latent, width = working[0, _VALUE], 2 * LATENT_REACH / len(curve)
        # A latent value that is NaN must still choose a piece of the curve.
        distance = 0.0 if not latent > -LATENT_REACH else min(latent, LATENT_REACH) + LATENT_REACH
        piece = min(int(distance / width), len(curve) - 1)
        within, height, slope, factor, factor_slope = distance - piece * width, 0.0, 0.0, 0.0, 0.0
        for j in range(4):
            height, slope = height * within + curve[piece, j], slope * within + height
            factor, factor_slope = factor * within + curve[piece, 4 + j], factor_slope * within + factor
        inside = abs(latent) < LATENT_REACH
        beta[places[0, _POSITION]], working[0, _CURVE_SLOPE] = height, slope if inside else 0.0
        working[0, _ATTENUATION], working[0, _ATTENUATION_SLOPE] = factor, factor_slope if inside else 0.0
        for i in range(size):
            if numbers[i, _ATTENUATED]:
                beta[places[i, _POSITION]] *= factor
    for k in range(len(intercepts)):
        shift = 0.0
        for j in range(size):
            shift += means[k, j] * beta[j]
        beta[intercepts[k]] -= shift
    return beta, log_prior, centred, working


def _backward(
    value: np.ndarray,
    multipliers: np.ndarray,
    places: np.ndarray,
    numbers: np.ndarray,
    triangles: np.ndarray,
    bend: np.ndarray,
    curve: np.ndarray,
    intercepts: np.ndarray,
    means: np.ndarray,
    working: np.ndarray,
    by_beta: np.ndarray,
    by_prior: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """`by_x` is the derivative in x, of whatever has the derivatives `by_beta` and `by_prior`."""
    size, at, by_level = len(places), len(triangles), 0.0
    by_value, by_residuals, by_centred = np.zeros(size), np.zeros(size), np.zeros(size)
    by_multipliers = np.zeros(len(multipliers))
    for j in range(size):
        by_centred[j] = by_beta[j]
    for k in range(len(intercepts)):
        for j in range(size):
            by_centred[j] -= means[k, j] * by_beta[intercepts[k]]
    if len(curve):
        by_centred[places[0, _POSITION]] *= working[0, _CURVE_SLOPE]
        for i in range(size):
            if numbers[i, _ATTENUATED]:
                by_factor = by_centred[places[i, _POSITION]] * working[i, _VALUE]
                by_centred[places[0, _POSITION]] += by_factor * working[0, _ATTENUATION_SLOPE]
                by_centred[places[i, _POSITION]] *= working[0, _ATTENUATION]
    for i in range(size - 1, -1, -1):
        found, sigma, shrink = working[i, _VALUE], working[i, _SIGMA], working[i, _SHRINK]
        score, root = (found - numbers[i, _MU]) / sigma, np.sqrt(shrink)
        by_found = by_centred[places[i, _POSITION]] - by_prior[0] * score / sigma
        if i == 0 and len(bend):
            by_found += by_level * bend[1] * (1 - np.tanh(bend[1] * (found - bend[0])) ** 2)
        else:
            by_found += by_residuals[i]
            by_level += (by_found * shrink - by_residuals[i]) * working[i, _MEAN_SLOPE]
        by_log_shrink = by_found * (shrink * working[i, _CENTRE] + 0.5 * root * working[i, _NOISE]) + 0.5 * by_prior[0]
        by_log_sigma = by_prior[0] * (score * score - 1) + by_log_shrink * 2 * shrink * numbers[i, _WEIGHT] / sigma**2
        for column in range(_FIRST, _SECOND + 1):
            by_multipliers[places[i, column]] += by_log_sigma / multipliers[places[i, column]]
        count, own = places[i, _REGRESSORS], by_value[places[i, _NOISE_FROM] : i + 1]
        at -= count + len(own)
        row = triangles[at:]
        for j in range(count):
            by_residuals[j] += row[j] * (by_found * shrink)
        row = row[count:]
        for j in range(len(own)):
            own[j] += row[j] * (by_found * root)
    return by_value, by_multipliers


@once
def _compiled(backward: bool) -> Dispatcher:
    function, arguments = (_backward, (*_SHARED, _MATRIX, VECTOR, VECTOR)) if backward else (_forward, _SHARED)
    name, fastmath = f"{function.__name__}_{_VERSION}", {"contract", "reassoc"}
    return disk_cached(arguments, name=name, fastmath=fastmath, error_model="numpy", nogil=True)(function)


class _Backward(NativeOp):
    version = _VERSION

    def function(self) -> Dispatcher:
        return _compiled(True)

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [inputs[0].type(), inputs[1].type()])


class _Forward(NativeOp):
    version = _VERSION

    def function(self) -> Dispatcher:
        return _compiled(False)

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [inputs[0].type(), pt.dvector(shape=(1,)), inputs[0].type(), pt.dmatrix()])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i < 2] * 3 + [False] for i in range(len(node.inputs))]

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> list[Variable]:  # type: ignore[override]
        missing = [isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents]
        given = [pt.zeros_like(outputs[i]) if missing[i] else cotangents[i] for i in (0, 1)]
        found: list[Variable] = [*_Backward().outputs_of(*inputs, outputs[3], *given)]
        if not missing[2]:
            found = [grad_not_implemented(self, i, inputs[i], "`centred` has no gradient here.") for i in (0, 1)]
        return [*found, *(DisconnectedType()() for _ in inputs[2:])]


def unwhitened(
    value: TensorVariable, multipliers: TensorVariable, choice: np.ndarray, stages: Stages, priors: AdditivePriors
) -> tuple[TensorVariable, TensorVariable, TensorVariable, TensorVariable]:
    """The coefficients before any loading, `centred`, the log density of `value` under its prior, and the attenuation.

    Each coefficient's prior sd is its width times the two `multipliers` that its column of `choice` picks.
    """
    order, rows, reach = stages.order, [], []
    for span, regression, own in stages.parts:
        for i in range(span.stop - span.start):
            rows += [
                np.empty(0) if regression is None else regression[i],
                own[i, : i + 1] if own.ndim == 2 else own[[i]],
            ]
            reach.append((len(rows[-2]), span.start + i + 1 - len(rows[-1])))
    dependence, curves = priors.dependence, np.empty((0, 8))
    if dependence is not None and dependence.on_tau:
        curves = np.hstack(
            [cubic_pieces(f, LATENT_REACH) for f in (dependence.from_latent, dependence.attenuation_at_latent)]
        )
    numbers = priors.centres[order], priors.widths[order], stages.fixed, stages.weight, priors.attenuated[order]
    tables = [
        np.column_stack([order, *choice[:, order], reach]),
        np.column_stack([*numbers, stages.means]),
        np.concatenate(rows),
        np.array(stages.bend or (), dtype=float),
        curves,
        priors.centring.rows,
        priors.centring.means,
    ]
    value, log_slope = (value, 0.0) if stages.tails is None else stages.tails.stretch(value, run_time)
    beta, log_prior, centred, working = _Forward().outputs_of(value, multipliers, *map(run_time, tables))
    constant = run_time(stages.log_scale - len(order) * np.log(2 * np.pi) / 2)
    return beta, centred, log_prior[0] + log_slope + constant, working[0, _ATTENUATION]
