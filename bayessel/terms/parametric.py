"""Unpenalised terms: the intercept, numbers, factors and their interactions."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessel.algebra.design import Block
from bayessel.errors import InputError
from bayessel.terms import variables
from bayessel.terms.formula import Formula, Node, parse_variable

INTERCEPT = "(Intercept)"
MAX_COEFFICIENTS = 10_000
#: With the fields and ridge terms that are kept sparse. The usual 4,000 draws of so many take 1.6 GB.
MAX_WITH_SPARSE = 50_000


@dataclass(frozen=True, eq=False)
class Parametric:
    """A product of variables. A number has no levels; a factor with `contrasts` has no column for its first."""

    variables: tuple[str, ...]
    levels: tuple[tuple[str, ...] | None, ...]
    contrasts: tuple[bool, ...]

    @property
    def name(self) -> str:
        return ":".join(text.strip("`") for text in self.variables) or INTERCEPT

    @property
    def width(self) -> int:
        return math.prod(len(lv) - drop for lv, drop in zip(self.levels, self.contrasts, strict=True) if lv)

    @property
    def free(self) -> int:
        return self.width

    @property
    def column_names(self) -> list[str]:
        """As R prints them, the first variable varying fastest. factor(x) is named as x is."""
        parts = []
        for text, levels, drop in zip(self.variables, self.levels, self.contrasts, strict=True):
            node = parse_variable(text)
            stem = str(node.arguments[0] if levels and node.kind == "call" else node).strip("`")
            parts.append([stem] if levels is None else [stem + level for level in levels[drop:]])
        return [":".join(names[::-1]) or INTERCEPT for names in itertools.product(*parts[::-1])]

    def block(self, data: pd.DataFrame, role: str) -> Block:
        column, present, stride = np.zeros(len(data), dtype=np.intp), np.ones(len(data), dtype=bool), 1
        scale = None
        for text, levels, drop in zip(self.variables, self.levels, self.contrasts, strict=True):
            node = parse_variable(text)
            if levels is None:
                scale = variables.numeric_values(node, data, role) * (1.0 if scale is None else scale)
            else:
                codes = variables.factor_codes(node, levels, data, role) - drop
                present &= codes >= 0
                column += stride * codes
                stride *= len(levels) - drop
        if stride == 1:
            values, index = np.unique(present * (1.0 if scale is None else scale), return_inverse=True)
            return Block(index, values[:, None], 1)
        if stride > 100:
            return Block(column * present, None, stride, present * (1.0 if scale is None else scale))
        return Block((column + 1) * present, np.eye(stride + 1, stride, -1), stride, scale)


def parametric_terms(
    formula: Formula, terms: list[tuple[Node, ...]], data: pd.DataFrame, role: str
) -> list[Parametric]:
    """Code factors by R's rule: contrasts wherever the term without that factor is already in the model."""
    built = [Parametric((), (), ())] if formula.intercept else []
    earlier: list[frozenset[Node]] = []
    has_level = formula.intercept
    for term in terms:
        levels, contrasts = [], []
        for node in term:
            found = variables.factor_levels(node, data, role) if variables.is_factor(node, data, role) else None
            if found is not None and len(found) < 2:
                raise InputError(f"{role}: {node} is {found[0]!r} in every row that informs it. Remove the term.")
            rest = frozenset(term) - {node}
            levels.append(found)
            contrasts.append(found is not None and (any(rest <= other for other in earlier) if rest else has_level))
            has_level |= found is not None and not rest
        earlier.append(frozenset(term))
        built.append(Parametric(tuple(map(str, term)), tuple(levels), tuple(contrasts)))
        if built[-1].width > MAX_COEFFICIENTS:
            raise InputError(
                f"{role}: {built[-1].name} has {built[-1].width} coefficients and the limit is {MAX_COEFFICIENTS}. "
                "Merge levels, or check that the column is not an identifier."
            )
    return built
