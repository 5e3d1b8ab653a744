"""What a fit's answers are, as tables and plots must know to head them."""

from dataclasses import dataclass
from typing import Self

import pandas as pd

from bayessel.report.prevalence_maps import quantity_heading
from bayessel.report.wording import amount, quoted
from bayessel.selection.base import SurveyFit
from bayessel.selection.words import BINARY, Words


@dataclass(frozen=True)
class Quantity:
    heading: str = "Prevalence"
    is_proportion: bool = True
    words: Words = BINARY

    @classmethod
    def of(cls, fit: SurveyFit) -> Self:
        return cls(quantity_heading(fit), fit.is_proportion, fit.model.specification.words)

    @property
    def is_change(self) -> bool:
        """Whether it is a difference of proportions, which is read in percentage points."""
        return self.words.choice == "treatment"

    def text(self, value: float) -> str:
        return f"{100 * value:+z.1f} points" if self.is_change else amount(value, self.is_proportion)

    def quoted(self, row: pd.Series) -> str:
        if self.is_change:
            return "{:+z.1f} points (95% interval {:+z.1f} to {:+z.1f})".format(
                *100 * row[["estimate", "lower", "upper"]]
            )
        return quoted(row, self.is_proportion)
