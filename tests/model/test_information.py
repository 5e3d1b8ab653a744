"""The sparse information, its factor and its selected inverse, against NumPy on the matrices written out in full."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import bayessel as bs
from bayessel.algebra.design import stored
from bayessel.algebra.fields import FactorBasis
from bayessel.algebra.information import TwinEntries
from bayessel.algebra.sparse_cholesky import Elimination, minimum_degree_order
from bayessel.likelihoods.rows import second_derivative
from bayessel.model.bym2 import Bym2
from bayessel.model.distributions import Prior
from bayessel.terms import icar

from .maps import random_map, survey

pytestmark = pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")
BYM2, MRF, CLUSTERS = "s(district, bs='bym2')", "s(district, bs='mrf')", "s(cluster, bs='re')"
#: Terms for the selection equation and the outcome's, and the places that are linked.
MODELS = {
    "ridges": ("s(cluster, bs='re', by=size)", f"s(x, k=5) + {CLUSTERS}", None),
    "linked bym2": (f"{BYM2} + {CLUSTERS}", f"{CLUSTERS} + x + {BYM2}", ["district", "cluster"]),
    "linked mrf": (MRF, f"{MRF} + s(district, bs='mrf', by=size)", ["district"]),
    "by level": ("x", "sex + s(district, bs='bym2', by=sex)", None),
    "field by year": ("x", "t2(district, year, bs=c('mrf', 'cr'), k=c(160, 3))", None),
    "ridge by curve": (
        "t2(x, cluster, bs=c('cr', 're'), k=c(3, NA))",
        "t2(sex, district, bs=c('re', 'mrf'), k=c(NA, 160))",
        None,
    ),
}


@settings(max_examples=40, deadline=None)
@given(st.integers(1, 60), st.floats(0, 0.3), st.integers(1, 4), st.integers(0, 10**6))
def test_the_sparse_factor_is_numpys(size, density, block, seed):
    rng = np.random.default_rng(seed)
    lower = np.tril(np.kron(rng.random((size, size)) < density / 3, np.ones((block, block))))
    lower *= rng.normal(size=lower.shape)
    matrix = lower + lower.T + np.diag(np.abs(lower + lower.T).sum(axis=1) * 2 + 0.1)
    rows, columns = np.nonzero(np.tril(matrix))
    plan = Elimination(rows, columns, minimum_degree_order(len(matrix), rows, columns))
    factor, inverse = plan.factor(matrix[rows, columns]), np.linalg.inv(matrix)
    assert_allclose(factor.log_determinant, np.linalg.slogdet(matrix)[1], atol=1e-9)
    assert_allclose(factor.selected_inverse(), inverse[rows, columns], atol=1e-12)
    assert_allclose(factor.backward(factor.forward(np.eye(len(matrix)))), inverse, atol=1e-12)
    assert_allclose(factor.backward(factor.forward(np.eye(len(matrix), 1))), inverse[:, :1], atol=1e-12)
    matrix[(rng.integers(len(matrix)),) * 2] = -1.0
    assert plan.factor(matrix[rows, columns]) is None


@pytest.mark.parametrize(
    ("name", "islands"), [*((name, True) for name in MODELS), ("linked mrf", False), ("field by year", False)]
)
def test_sparse_terms_give_the_dense_matrix(name, islands):
    (data, areas), (selection, outcome, linked) = survey(people=1500, islands=islands), MODELS[name]
    model = bs.SelectionModel(
        selection=f"consent ~ s(interviewer, bs='re') + {selection}",
        outcome=f"hiv ~ {outcome}",
        dependence="~ sex",
        data=data,
        areas=None if name == "ridges" else areas,
        linked=linked,
    )
    likelihood, rng = model.specification.likelihood, np.random.default_rng(0)
    equations, rows, layout = likelihood.equations, likelihood.response.rows, likelihood.design.layout
    assert len(layout.core) < 20 < 500 < equations.width
    designs = np.zeros((3, len(rows), equations.width))
    for own in equations:
        designs[own.role.slot][:, own.span] = own.design.dense()[rows]
    designs[1:, : likelihood.response.first_only] = 0.0
    at = equations.starting_values() + rng.normal(0, 0.02, equations.width)
    derivatives = likelihood.derivatives(at)
    assert_allclose(likelihood.eta(at), designs @ at, atol=1e-10)
    assert_allclose(likelihood.gradient(derivatives), np.einsum("ar,arw->w", derivatives[1:4], designs), atol=1e-8)
    whole = sum(
        designs[a].T * -derivatives[second_derivative(3, *sorted((a, b)))] @ designs[b] for a, b in np.ndindex(3, 3)
    )
    information, right = likelihood.information(derivatives), rng.normal(size=(equations.width, 2))
    assert_allclose(information.times(right), whole @ right, atol=1e-8)
    assert_allclose(information.diagonal(), np.diag(whole), atol=1e-8)

    added = rng.uniform(20, 60, equations.width)[layout.pools] + 3000 * equations.weakly_identified
    prior, pairs = np.diag(added), None
    if linked:
        sources, twins = np.hstack([(loading.source, loading.target) for loading in equations.loadings])
        pairs = TwinEntries(sources, twins, rng.uniform(-10, 10, equations.width)[layout.pools[sources]])
        prior[sources, twins] = prior[twins, sources] = pairs.values
    factor, covariance = information.factor(added, pairs), np.linalg.inv(whole + prior)
    assert_allclose(factor.solve(right), covariance @ right, atol=1e-10)
    assert_allclose(factor.log_determinant, np.linalg.slogdet(whole + prior)[1], rtol=1e-10)
    assert_allclose(factor.variances, np.diag(covariance), atol=1e-10)
    root = factor.draws(np.eye(layout.dimension))
    assert_allclose(root @ root.T, covariance, atol=1e-10)

    def pooled(values, at):
        return np.bincount(layout.pools[at], values)[layout.pools[at]] / layout.pool_sizes[at]

    known = factor.selected_inverse
    assert_allclose(known.variances(), pooled(np.diag(covariance), slice(None)), atol=1e-10)
    assert_allclose(known.trace_with(information), np.sum(covariance * whole))
    for i, j in [(0, 0), (0, 1), (1, 1), (1, 2)]:
        expected = (designs[i] @ covariance * designs[j]).sum(axis=1)
        assert_allclose(likelihood.design.row_covariance(known, i, j), expected, atol=1e-10)
    if linked:
        assert_allclose(known.between_twins(sources, twins), pooled(covariance[sources, twins], sources), atol=1e-10)
    else:
        weights = np.eye(len(equations.smooths) + 1)[equations.penalty_index, :-1] * added[:, None]
        assert_allclose(factor.squares(weights), weights.T @ covariance**2 @ weights, rtol=1e-5, atol=1e-5)


def test_a_matrix_that_is_not_positive_definite_has_only_a_repaired_factor():
    data, areas = survey()
    likelihood = bs.ImputationModel(f"hiv ~ {BYM2} + {CLUSTERS}", data=data, areas=areas).specification.likelihood
    derivatives = likelihood.derivatives(likelihood.equations.starting_values())
    derivatives *= np.random.default_rng(0).choice([-3.0, 3.0], derivatives.shape[1])
    information, added = likelihood.information(derivatives), np.full(likelihood.equations.width, 2.0)
    assert information.factor(added) is None
    inverse = information.repaired_factor(added).solve(np.eye(len(added)))
    assert np.linalg.eigvalsh(inverse).min() > 0


@pytest.mark.parametrize("islands", [False, True])
def test_a_basis_that_is_not_stored_has_the_scaled_icars_covariance(islands):
    adjacency = random_map(350, np.random.default_rng(1), islands)[0].adjacency()
    laplacian, expected = np.diag(adjacency.sum(axis=1)) - adjacency.toarray(), np.eye(350)
    groups = sparse.csgraph.connected_components(adjacency)[1]
    for own in (np.ix_(groups == group, groups == group) for group in np.flatnonzero(np.bincount(groups) > 1)):
        covariance = np.linalg.pinv(laplacian[own], hermitian=True, rtol=1e-10)
        expected[own] = covariance / np.exp(np.log(np.diag(covariance)).mean())
    root = icar.IcarStructure(adjacency).root
    basis = FactorBasis((root.T @ root).tocsr())
    assert_allclose(stored(basis) @ stored(basis.T), expected, atol=1e-9)
    assert_allclose(basis.variances(), np.diag(expected), atol=1e-9)
    priors, quantiles = (
        (Prior.of("HalfNormal", sigma=1), Prior.of("PCShare", u=0.5, alpha=2 / 3)),
        np.linspace(0.001, 0.999, 50),
    )
    shares = [Bym2(0, 1, *priors, own).share_at(quantiles) for own in (basis, icar.scaled_field(adjacency))]
    assert_allclose(*shares, rtol=0.005)
