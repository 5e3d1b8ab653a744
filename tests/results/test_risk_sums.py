"""The compiled sums of risks, against dense matrices and SciPy's distributions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats

from bayessel.algebra.design import Block, Design
from bayessel.results import risk_sums as module
from bayessel.terms.links import LINKS

RISKS = {"probit": stats.norm.cdf, "logit": stats.logistic.cdf, "cloglog": stats.gumbel_l.cdf}


def awkward_design(rng, rows=2500):
    """Small factors, a large one, a slope by group, splines of a coarse and of a continuous variable, and an offset."""
    blocks = [
        Block(np.zeros(rows, dtype=np.intp), None, 1),
        *(Block(rng.integers(levels, size=rows), None, levels) for levels in (2, 5, 7, 300)),
        Block(rng.integers(4, size=rows), None, 4, rng.normal(size=rows)),
        Block(rng.integers(30, size=rows), rng.normal(size=(30, 6)), 6),
        Block(rng.permutation(rows), rng.normal(size=(rows, 5)), 5),
    ]
    return Design(blocks, rows, rng.normal(size=rows))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    link=st.sampled_from(sorted(RISKS)),
    intercept=st.sampled_from([-7.0, -1.0, 3.0]),
    spread=st.sampled_from([0.0, 0.02, 0.3, 8.0]),
    draws=st.sampled_from([1, 13, 300]),
)
def test_both_ways_of_summing_agree_with_dense_algebra(seed, link, intercept, spread, draws):
    rng = np.random.default_rng(seed)
    design = awkward_design(rng)
    coefficients = 0.2 * rng.normal(size=design.width) + spread * rng.normal(size=(draws, design.width))
    coefficients[:, 0] += intercept
    shares, ceilings = sparse.random_array((4, design.rows), density=0.3, rng=rng).tocsr(), np.array([1, 0.5, 1, 0.01])
    with np.errstate(over="ignore"):
        risks = RISKS[link](coefficients @ design.dense().T + design.offset)
    expected = np.einsum("sr,dsr->ds", shares.toarray(), np.minimum(risks[:, None], ceilings[:, None]))
    for many in (0, np.inf):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(module, "_MANY", many)
            found = module.risk_sums(LINKS[link], design, coefficients, shares, ceilings)
        assert_allclose(found, expected, rtol=1e-9, atol=1e-13)
