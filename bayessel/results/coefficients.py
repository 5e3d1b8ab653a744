"""Joint draws of a model's coefficients, from any engine's result."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayessel.engines.base import Approximated, PenalisedMode, Posterior, coefficient_draws
from bayessel.model.specification import Specification
from bayessel.results.draws import Draws


@dataclass(frozen=True, eq=False)
class Coefficients:
    """At the mode the draws are made only when something asks for them, which the delta method never does."""

    result: PenalisedMode | Posterior
    seed: int
    names: list[str]
    #: The models that the fit averages over, or its one model. Without the records there are none.
    models: Sequence[Specification]

    @cached_property
    def draws(self) -> Draws:
        labels, result = pd.Index(self.names, name="parameter"), self.result
        if isinstance(result, PenalisedMode):
            values = result.simulate(np.random.default_rng(self.seed))
            return Draws(labels, values[result.order(self.seed, len(values))], result.estimate)
        return Draws(labels, coefficient_draws(result.tree))

    @cached_property
    def component(self) -> np.ndarray | None:
        """In an average, the position of each draw's model."""
        if isinstance(self.result, Approximated) and "component" in self.result.tree["posterior"]:
            return self.result.tree["posterior"]["component"].to_numpy().ravel()
        return None

    def components(self) -> list[tuple[Specification, np.ndarray]]:
        """Each model that has any draws, with their positions."""
        if self.component is None:
            return [(self.models[0], np.arange(len(self.draws.values)))]
        return [(self.models[i], np.flatnonzero(self.component == i)) for i in np.unique(self.component)]
