"""Programs of look-ups, against the design written out."""

import numpy as np
from numpy.testing import assert_allclose

from bayessel.algebra.design import Block, Design
from bayessel.algebra.lookups import backwards, forwards, write_program


def test_tables_within_tables_add_up_to_the_design():
    rng, rows, levels = np.random.default_rng(0), 20_001, [2] * 12 + [3, 5, 40, 900]
    indices = [rng.integers(count, size=rows) for count in levels]
    design = Design([Block(index, None, count) for index, count in zip(indices, levels, strict=True)], rows)
    coefficients, slopes = [rng.normal(size=count) for count in levels], rng.normal(size=rows)
    program, width = write_program([(design, 0, 0)], sum(levels), rows), sum(levels)
    assert len(program.indices) < 5 * rows

    buffer = np.zeros(program.steps[-1, 2])
    buffer[:width] = np.concatenate(coefficients)
    forwards(program.steps, program.indices, program.numbers, buffer)
    assert_allclose(buffer[width : width + rows], sum(map(np.take, coefficients, indices)), atol=1e-12)

    buffer[:] = 0.0
    buffer[width : width + rows] = slopes
    backwards(program.steps, program.indices, program.numbers, buffer)
    assert_allclose(buffer[:width], np.concatenate([np.bincount(index, slopes) for index in indices]), atol=1e-10)
