"""Where each predictor of a continuous outcome stands among a row's four."""

SELECTION, LOCATION, DEPENDENCE, SCALE = range(4)
