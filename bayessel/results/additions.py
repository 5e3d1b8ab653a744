"""The terms that a graph given to `sample` added to the predictors, as predictions take them up."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bayessel.algebra.design import Block, Design
from bayessel.engines.base import ADDED, Result, Sampled
from bayessel.errors import listing, warn
from bayessel.model.people import People


@dataclass(frozen=True, eq=False)
class Additions:
    #: By predictor: the level of each of the model's own rows, and the draws, with the shape (draws, levels).
    terms: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    #: The predictors that were changed in some way that is not among those.
    unfollowed: tuple[str, ...] = ()

    @classmethod
    def of(cls, result: Result) -> "Additions":
        if not isinstance(result, Sampled):
            return cls()
        group = result.tree[ADDED].to_dataset() if ADDED in result.tree else {}
        terms = {
            str(name): (group[f"{name}_level_of_row"].to_numpy(), draws.to_numpy().reshape(-1, draws.shape[-1]))
            for name, draws in group.items()
            if draws.ndim == 3
        }
        return cls(terms, result.unfollowed)

    def applied(self, people: People, name: str, own_rows: bool) -> People:
        """One equation's people, with its added term. That is known for the model's own rows alone."""
        if name not in self.terms:
            return people
        if not own_rows:
            warn(
                f"The graph given to sample() added a term to the {name} predictor, which is known only for the "
                "model's own rows. This answer, with data= or adjusted=, leaves it out. For a term that reaches other "
                "tables, put it in the formula, and replace its effect with pm.do."
            )
            return people
        (levels, draws), design = self.terms[name], people.design
        blocks = [*design.blocks, Block(levels, None, draws.shape[1])]
        return replace(people, design=Design(blocks, design.rows, design.offset), added=draws)

    def warn_if_any(self) -> None:
        """For an answer that reads every predictor, from the coefficients alone."""
        if changed := list(dict.fromkeys([*self.terms, *self.unfollowed])):
            warn(
                f"The graph given to sample() changed the predictor of {listing(changed)}, and prevalence given who "
                "was tested leaves that out. To include a term, put it in the formula, and replace its effect with "
                "pm.do."
            )
