"""Penalised terms: what s(...) means in a formula."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayessel.algebra.design import Block, LevelTable
from bayessel.algebra.fields import FactorBasis
from bayessel.algebra.tensor_table import TensorTable
from bayessel.data.areas import Areas, match_names
from bayessel.errors import InputError, choose, listing, warn
from bayessel.terms import icar, splines, variables
from bayessel.terms.formula import Node, parse_variable
from bayessel.terms.margins import (
    Margin,
    combinations,
    distinct_points,
    margin_blocks,
    margin_parts,
    ridge_levels,
    row_product,
)
from bayessel.terms.penalties import diagonalise, penalty_scale

BASES = ("tp", "ts", "cr", "cs", "ps", "re", "mrf", "bym2")
#: The bases over the areas of a map.
FIELDS = ("mrf", "bym2")
MAX_BASIS = 500
#: A ridge term or a field with more levels than this is kept sparse. With fewer, dense algebra is faster.
MANY_LEVELS = 150


@dataclass(frozen=True, eq=False)
class Smooth:
    """A stored basis. The penalty is smoothing * `strength` * the sum of squares of all but `free` coefficients."""

    name: str
    kind: str
    variables: tuple[str, ...]
    width: int
    free: int
    strength: float
    spline: splines.Spline | None = None
    #: For `re` and `mrf`: the labels, and for `mrf` the basis at each.
    levels: tuple[str, ...] | None = None
    table: np.ndarray | FactorBasis | None = None
    #: The variable that multiplies the smooth: a number divided by `by_size`, or one level of a factor.
    by: str | None = None
    by_size: float = 1.0
    by_levels: tuple[str, ...] | None = None
    by_level: int = 0
    #: For `t2`, and for `re` of several variables, whose `levels` are then the combinations that occur.
    margins: tuple[Margin, ...] = ()
    #: For `t2`: the penalised columns are `gain` times the products of each margin's null space, "n", or range, "r".
    parts: str = ""
    gain: float = 1.0
    #: For `t2`: the `free` columns, as combinations of the products of the null spaces.
    flat: np.ndarray | None = None

    @property
    def stem(self) -> str:
        """The name that the terms of one `t2` share. Any other term's is its own."""
        return self.name.removesuffix(f":{self.parts}") if self.parts else self.name

    @property
    def bases(self) -> tuple[Margin, ...]:
        """How each variable is read. A term of one basis is its own margin."""
        table = self.table if isinstance(self.table, np.ndarray) else None
        return self.margins or (Margin(self.kind, self.variables, self.free, self.spline, self.levels, table),)

    @property
    def ridges(self) -> list[Margin]:
        """The margins whose labels are exchangeable, so that a new label can be given an effect."""
        return [margin for margin in self.bases if margin.kind == "re"]

    @property
    def column_names(self) -> list[str]:
        if self.table is None and self.levels is not None:
            return [f"{self.name}[{level}]" for level in self.levels]
        return [f"{self.name}.{i + 1}" for i in range(self.width)]

    def multiplier(self, data: pd.DataFrame, role: str) -> np.ndarray | None:
        factors = [variables.numeric_values(m.nodes[0], data, role) for m in self.margins if m.kind == "slope"]
        if self.by is not None and self.by_levels is not None:
            factors.append(variables.factor_codes(parse_variable(self.by), self.by_levels, data, role) == self.by_level)
        elif self.by is not None:
            factors.append(variables.numeric_values(parse_variable(self.by), data, role))
        return np.prod(factors, axis=0) / self.by_size if factors else None

    def wide_margin(self, parts: list[Block]) -> int | None:
        """For a `t2` term that is kept sparse: the margin of which it is a few copies."""
        whole = [i for i, margin in enumerate(self.margins) if margin.is_whole and self.parts[i] == "r"]
        widest = max(whole, key=lambda i: parts[i].width, default=None)
        if widest is None or self.free or self.width <= MANY_LEVELS or self.width > parts[widest].width ** 2:
            return None
        return widest

    def product(self, blocks: list[Block]) -> LevelTable:
        """The columns of a `t2` term, from each margin's basis at the same points."""
        parts = margin_parts(self.margins, blocks, self.parts)
        if (wide := self.wide_margin(parts)) is not None:
            positions = np.moveaxis(np.arange(self.width).reshape([part.width for part in parts]), wide, -1)
            within, own = self.gain * row_product(parts[:wide] + parts[wide + 1 :]), parts[wide]
            return TensorTable(own.index, own.array, within, positions.reshape(-1, own.width))
        penalised = self.gain * row_product(parts)
        if self.flat is None:
            return penalised
        return np.c_[row_product(margin_parts(self.margins, blocks, "n" * len(blocks))) @ self.flat, penalised]

    def block(self, data: pd.DataFrame, role: str) -> Block:
        role = f"{role}: {self.name}"
        nodes = [parse_variable(text) for text in self.variables]
        if self.kind == "t2":
            index, blocks = margin_blocks(self.margins, data, role)
            return Block(index, self.product(blocks), self.width, self.multiplier(data, role))
        if self.spline is not None:
            points, index = distinct_points(nodes, data, role)
            return Block(index, self.spline(points), self.width, self.multiplier(data, role))
        assert self.levels is not None
        if self.kind in FIELDS:
            index = match_names(variables.factor_values(nodes[0], data, role), self.levels, role)
        elif self.margins:
            labels, index = combinations([margin.nodes[0] for margin in self.ridges], data, role)
            position = pd.Index(self.levels).get_indexer(labels)
            if (position < 0).any():
                raise InputError(f"{role}: the fit has not seen {listing(np.array(labels)[position < 0])}.")
            index = position[index]
        else:
            index = variables.factor_codes(nodes[0], self.levels, data, role)
        return Block(index, self.table, self.width, self.multiplier(data, role))


def is_smooth(node: Node) -> bool:
    return node.kind == "call" and node.value in ("s", "t2")


def basis_kind(node: Node, role: str) -> str:
    return choose(variables.option(node, "bs") or "tp", BASES, f"basis in {role}: {node}:")


def _size(node: Node, default: int, least: int, most: int, role: str) -> int:
    text = variables.option(node, "k")
    if text is not None and not text.isdecimal():
        raise InputError(f"{role}: k must be a whole number, not {text}.")
    k = default if text is None else int(text)
    if most < least:
        raise InputError(f"{role}: {most} distinct values are too few for a smooth. Use a linear term or a factor.")
    if not least <= k <= most:
        raise InputError(f"{role}: k={k} is out of range for these data. Set k between {least} and {most}.")
    return k


def spline_basis(node: Node, kind: str, points: np.ndarray, counts: np.ndarray, default: int, role: str) -> tuple:
    """A spline, its penalty and the dimension of the penalty's null space."""
    null = points.shape[1] + 1
    k = _size(node, default, null + 1 + (kind == "ps"), min(len(points), MAX_BASIS), role)
    if null == 3 and np.linalg.matrix_rank((points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300), 1e-8) < 2:
        raise InputError(f"{role}: the two variables lie on one line. Smooth just one of them.")
    if kind in ("tp", "ts"):
        spline, penalty = splines.thin_plate(points, counts, k)
    else:
        spline, penalty = splines.p_spline(points, k) if kind == "ps" else splines.cubic_regression(points, k)
    if kind in ("ts", "cs"):
        return spline, splines.with_shrinkage(penalty, [0.1] * null if kind == "ts" else [0.01, 0.1]), 0
    return spline, penalty, null


def by_variants(node: Node, stem: str, data: pd.DataFrame, role: str) -> list[dict]:
    """The fields that tell apart the smooths of one s(..., by=): one for a number, one a level for a factor."""
    by = dict(node.options).get("by")
    if by is None:
        return [{"name": stem}]
    by = Node("name", by.value) if by.kind == "text" else by
    if variables.is_factor(by, data, role):
        levels = variables.factor_levels(by, data, role)
        name = by.arguments[0] if by.kind == "call" else by
        return [
            {"name": f"{stem}:{name}{level}", "by": str(by), "by_levels": levels, "by_level": i}
            for i, level in enumerate(levels)
        ]
    values = variables.numeric_values(by, data, role)
    if np.ptp(values) == 0:
        raise InputError(f"{role}: by={by} is {values[0]:g} in every row. Remove by=.")
    return [{"name": f"{stem}:{by}", "by": str(by), "by_size": float(np.sqrt(np.mean(values**2)))}]


def needed_areas(areas: Areas | None, role: str) -> Areas:
    if areas is None:
        raise InputError(f"{role}: a field needs neighbours. Pass areas=read_areas(...) or Areas.from_edges(...).")
    return areas


def field_basis(
    node: Node, data: pd.DataFrame, areas: Areas, default: int, role: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Markov random field's basis at each area, the rows in each area, and the penalty."""
    index = areas.positions(variables.factor_values(node.arguments[0], data, role), role)
    counts = np.bincount(index, minlength=len(areas))
    k = _size(node, default, 2, len(areas), role)
    basis, penalty = np.eye(len(areas)), icar.icar_precision(areas.adjacency())
    if k < len(areas):
        basis, penalty = icar.reduced_field(penalty, counts, k)
    return basis, counts, penalty


def _crossed(node: Node, variants: list[dict], data: pd.DataFrame, informing: pd.DataFrame, role: str) -> list[Smooth]:
    """A ridge term with a coefficient for each combination of the factors, which the numbers multiply."""
    if len(set(node.arguments)) < len(node.arguments):
        raise InputError(f"{role}: a variable is given twice. Keep one.")
    factors = [part for part in node.arguments if variables.is_factor(part, data, role)]
    if not factors:
        first = node.arguments[0]
        raise InputError(f"{role}: every variable is a number. Mark those that are labels, as in factor({first}).")
    margins, slope = [], np.ones(len(informing))
    for part in node.arguments:
        if part in factors:
            margins.append(Margin("re", (str(part),), levels=ridge_levels(part, data, role)))
            continue
        values = variables.numeric_values(part, informing, role)
        # Codes and calendar years are more often meant as labels.
        doubtful = part == node.arguments[0] or abs(values.mean()) > 10 * values.std()
        if part.kind == "name" and doubtful and (values == values.round()).all():
            warn(
                f"{role}: {part} is a number, so this is a random slope through {part} = 0. For an effect at each "
                f"value write factor({part}); for a slope write I({part}), less a central value if zero is far off."
            )
        margins.append(Margin("slope", (str(part),)))
        slope = slope * values
    if not slope.any():
        raise InputError(f"{role}: the slope's variable is zero in every row. Remove the term.")
    levels = tuple(combinations(factors, data, role)[0])
    size = float(np.sqrt(np.mean(slope**2))) * variants[0].get("by_size", 1.0)
    shared: dict = {"kind": "re", "variables": tuple(map(str, node.arguments)), "width": len(levels), "free": 0}
    # mgcv multiplies a penalty by the squared largest row sum of its basis.
    shared |= {"strength": float(np.abs(slope).max() / size) ** 2, "levels": levels, "margins": tuple(margins)}
    return [Smooth(**shared, **variant | {"by_size": size}) for variant in variants]


def _bym2(node: Node, variants: list[dict], areas: Areas, role: str) -> list[Smooth]:
    """The spatial part and then the independent part of each variant, both with a typical variance of one."""
    if variables.option(node, "k") is not None:
        raise InputError(f"{role}: BYM2 has an effect for every area, so k means nothing. Remove it, or use bs='mrf'.")
    table = icar.bym2_basis(areas.adjacency())
    shared: dict = {"kind": "bym2", "variables": (str(node.arguments[0]),), "free": 0, "levels": areas.labels}
    parts: dict[str, dict] = {"spatial": {"table": table, "width": table.shape[1]}, "iid": {"width": len(areas)}}
    return [
        replace(Smooth(**shared, **part, strength=1.0, **variant), name=f"{variant['name']}:{name}")
        for variant in variants
        for name, part in parts.items()
    ]


def smooth_terms(
    node: Node, data: pd.DataFrame, informing: pd.DataFrame, areas: Areas | None, role: str
) -> list[Smooth]:
    """The terms of one s(...). Bases and centring come from the rows in `informing`; ridge levels from all `data`."""
    variables.check_options(node, ("bs", "k", "by"), role)
    kind = basis_kind(node, role)
    role = f"{role}: {node}"
    if not 1 <= len(node.arguments) <= {"tp": 2, "ts": 2, "re": 4}.get(kind, 1):
        raise InputError(
            f"{role}: a smooth takes one variable, or two with bs='tp' or 'ts', or up to four with bs='re'. "
            "For a slope, use by=, and for an interaction, t2()."
        )
    texts = tuple(map(str, node.arguments))
    variants = by_variants(node, f"s({','.join(text.strip('`') for text in texts)})", informing, role)
    size = variants[0].get("by_size", 1.0)
    if kind == "re":
        if variables.option(node, "k") is not None:
            raise InputError(f"{role}: a ridge term has a coefficient a level, so k means nothing. Remove it.")
        if len(texts) > 1:
            return _crossed(node, variants, data, informing, role)
        levels = ridge_levels(node.arguments[0], data, role)
        shared = {"kind": kind, "variables": texts, "width": len(levels), "free": 0, "strength": size**-2}
        return [Smooth(**shared, levels=levels, **variant) for variant in variants]  # type: ignore[arg-type]

    if kind in FIELDS:
        areas = needed_areas(areas, role)
        if kind == "bym2":
            return _bym2(node, variants, areas, role)
        (basis, counts, penalty), null = field_basis(node, informing, areas, len(areas), role), 1
    else:
        points, index = distinct_points(node.arguments, informing, role)
        counts = np.bincount(index)
        spline, penalty, null = spline_basis(node, kind, points, counts, 10 if len(texts) == 1 else 30, role)
        basis = spline(points)
    penalty = penalty / penalty_scale(basis[counts > 0], penalty)
    # A varying coefficient keeps its level, as it is not confounded with the intercept.
    form = diagonalise(basis, counts / counts.sum(), penalty, null, centre="by_size" not in variants[0])
    stored: dict = (
        {"levels": areas.labels, "table": basis @ form.matrix}
        if kind == "mrf" and areas is not None
        else {"spline": spline.combined(form.matrix)}
    )
    stored |= {"kind": kind, "variables": texts, "width": form.matrix.shape[1], "free": form.free}
    return [Smooth(**stored, strength=form.strength / size**2, **variant) for variant in variants]
