"""NUTS, with the PyMC graphs that it runs and their coordinates.

The Laplace engine's picture of the posterior sets the sampler's coordinates, and each penalised coefficient is centred
as far as its data warrant (`whitening`). A BYM2 term is sampled as its total and its split (`totals`). Interviewers'
effects follow the field that they are nested in, and everything follows Kendall's tau. Tau's long tail is drawn in, and
standard deviations are sampled as roots, not logarithms. The posterior is then nearly normal, so the sampler solves
that part of its motion exactly and takes longer steps. This changes speed, never the posterior.

`to_pymc()` has a log-likelihood for each person. `sample()` runs a graph with the same density whose data are read at
run time, so new data of the same structure compile nothing. Its coordinates and its likelihood are one precompiled Op
each, which leaves few nodes to compile. Tests tie the two graphs to each other and to the mode's likelihood.

A graph's log density and gradient become one Numba function (`density`). nutpie calls it by its address, through two
small C functions that take milliseconds to make (`callbacks`), so no step holds the interpreter's lock. nutpie's own
wrappers would be compiled again in every process. Threads compile one at a time.
"""
