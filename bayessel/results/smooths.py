"""A smooth term with the draws of its coefficients, as plots read it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessel.results.draws import Draws
from bayessel.terms.smooths import Smooth


@dataclass(frozen=True, eq=False)
class FittedSmooth:
    """A smooth term, the draws of its own coefficients, and the rows that informed it."""

    term: Smooth
    coefficients: Draws
    rows: pd.DataFrame
    edf: float

    @classmethod
    def among(cls, term: Smooth, span: slice, every: Draws, rows: pd.DataFrame, edf: np.ndarray) -> "FittedSmooth":
        """From draws and degrees of freedom of all a model's coefficients, of which the term has `span`."""
        return cls(term, every.like(every.stacked()[:, span], every.labels[span]), rows, float(edf[span].sum()))
