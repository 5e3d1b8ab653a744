"""Designs as look-ups, the information matrix, and its dense and sparse factors.

Factors, ridge terms and fields are indices into small tables, never rows by levels. The information matrix is summed
between those tables' levels (`sparse_rows`), and people who look alike to the model share one row.

A ridge term, a BYM2 term or a full `mrf` with more than 150 levels is kept sparse, and so is a `t2()` term that has
such a margin and more than 150 coefficients. All other coefficients form a dense core. The mode and the Laplace engine
both work in this way. NUTS does not, and neither does an `mrf` of lower rank.

- Engines see independent coefficients with a diagonal prior. Inside the information matrix, a field stands as its
  effect in each area, where both its prior and the data's information are sparse (`layout`).
- The factor eliminates those nodes first (`sparse_cholesky`). A sum-to-zero constraint would make that dense, so the
  constraints are met afterwards, exactly, by kriging.
- The selected inverse gives each row's variance and each field's edf exactly. It gives a field's coefficients only
  their mean variance, so `summary()` of a mode solves for each one when it is asked.
- The basis of a BYM2 field is its eigenvectors, smoothest first, on maps of up to 1,500 areas. On larger maps it is the
  inverse of the prior's sparse factor, and is never stored. The coefficients' names and the field's prior are the same
  either way.
- A saved mode with sparse terms holds its penalised information and the order of elimination, in place of a covariance.
  Loading checks them and factors the matrix again.
"""
