"""Penalised terms: what s(...) means in a formula."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import Areas, match_names
from bayessel.errors import InputError, choose
from bayessel.terms import icar, splines, variables
from bayessel.terms.design import Block, distinct_rows
from bayessel.terms.formula import Node, parse_variable
from bayessel.terms.penalties import diagonalise, penalty_scale

BASES = ("tp", "ts", "cr", "cs", "ps", "re", "mrf", "bym2")
#: The bases over the areas of a map.
FIELDS = ("mrf", "bym2")
MAX_BASIS = 500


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
    table: np.ndarray | None = None
    #: The variable that multiplies the smooth: a number divided by `by_size`, or one level of a factor.
    by: str | None = None
    by_size: float = 1.0
    by_levels: tuple[str, ...] | None = None
    by_level: int = 0

    @property
    def column_names(self) -> list[str]:
        if self.table is None and self.levels is not None:
            return [f"{self.name}[{level}]" for level in self.levels]
        return [f"{self.name}.{i + 1}" for i in range(self.width)]

    def multiplier(self, data: pd.DataFrame, role: str) -> np.ndarray | None:
        if self.by is None:
            return None
        if self.by_levels is None:
            return variables.numeric_values(parse_variable(self.by), data, role) / self.by_size
        return 1.0 * (variables.factor_codes(parse_variable(self.by), self.by_levels, data, role) == self.by_level)

    def block(self, data: pd.DataFrame, role: str) -> Block:
        role = f"{role}: {self.name}"
        nodes = [parse_variable(text) for text in self.variables]
        if self.spline is not None:
            points, index = _points(nodes, data, role)
            return Block(index, self.spline(points), self.width, self.multiplier(data, role))
        assert self.levels is not None
        if self.kind in FIELDS:
            index = match_names(variables.factor_values(nodes[0], data, role), self.levels, role)
        else:
            index = variables.factor_codes(nodes[0], self.levels, data, role)
        return Block(index, self.table, self.width, self.multiplier(data, role))


def is_smooth(node: Node) -> bool:
    return node.kind == "call" and node.value == "s"


def basis_kind(node: Node, role: str) -> str:
    return choose(variables.option(node, "bs") or "tp", BASES, f"basis in {role}: {node}:")


def _points(nodes: list[Node] | tuple[Node, ...], data: pd.DataFrame, role: str) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct points, and each row's position among them."""
    values = [variables.numeric_values(node, data, role) for node in nodes]
    first, index = distinct_rows(values)
    return np.column_stack(values)[first], index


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


def _spline(node: Node, kind: str, points: np.ndarray, counts: np.ndarray, role: str) -> tuple:
    """A spline, its penalty and the dimension of the penalty's null space."""
    null = points.shape[1] + 1
    k = _size(node, 10 if null == 2 else 30, null + 1 + (kind == "ps"), min(len(points), MAX_BASIS), role)
    if null == 3 and np.linalg.matrix_rank((points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300), 1e-8) < 2:
        raise InputError(f"{role}: the two variables lie on one line. Smooth just one of them.")
    if kind in ("tp", "ts"):
        spline, penalty = splines.thin_plate(points, counts, k)
    else:
        spline, penalty = splines.p_spline(points, k) if kind == "ps" else splines.cubic_regression(points, k)
    if kind in ("ts", "cs"):
        return spline, splines.with_shrinkage(penalty, [0.1] * null if kind == "ts" else [0.01, 0.1]), 0
    return spline, penalty, null


def _by_variants(node: Node, stem: str, data: pd.DataFrame, role: str) -> list[dict]:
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


def _bym2(node: Node, variants: list[dict], areas: Areas, role: str) -> list[Smooth]:
    """The spatial part and then the independent part of each variant, both with a typical variance of one."""
    if variables.option(node, "k") is not None:
        raise InputError(f"{role}: BYM2 has an effect for every area, so k means nothing. Remove it, or use bs='mrf'.")
    table = icar.scaled_field(areas.adjacency())
    shared: dict = {"kind": "bym2", "variables": (str(node.arguments[0]),), "free": 0, "levels": areas.labels}
    parts: dict[str, dict] = {"spatial": {"table": table, "width": table.shape[1]}, "iid": {"width": len(areas)}}
    return [
        Smooth(**shared, **part, strength=1.0, **variant | {"name": f"{variant['name']}:{name}"})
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
    if not 1 <= len(node.arguments) <= (2 if kind in ("tp", "ts") else 1):
        raise InputError(f"{role}: a smooth takes one variable, or two with bs='tp' or 'ts'. For a slope, use by=.")
    texts = tuple(map(str, node.arguments))
    variants = _by_variants(node, f"s({','.join(text.strip('`') for text in texts)})", informing, role)
    size = variants[0].get("by_size", 1.0)
    if kind == "re":
        if variables.option(node, "k") is not None:
            raise InputError(f"{role}: a ridge term has a coefficient a level, so k means nothing. Remove it.")
        levels = tuple(columns.labels(columns.levels(variables.factor_values(node.arguments[0], data, role))[1]))
        shared = {"kind": kind, "variables": texts, "width": len(levels), "free": 0, "strength": size**-2}
        return [Smooth(**shared, levels=levels, **variant) for variant in variants]  # type: ignore[arg-type]

    if kind in FIELDS:
        if areas is None:
            raise InputError(f"{role}: a field needs neighbours. Pass areas=read_areas(...) or Areas.from_edges(...).")
        index = areas.positions(variables.factor_values(node.arguments[0], informing, role), role)
        if kind == "bym2":
            return _bym2(node, variants, areas, role)
        counts = np.bincount(index, minlength=len(areas))
        k = _size(node, len(areas), 2, len(areas), role)
        basis, penalty, null = np.eye(len(areas)), icar.icar_precision(areas.adjacency()), 1
        if k < len(areas):
            basis, penalty = icar.reduced_field(penalty, counts, k)
    else:
        points, index = _points(node.arguments, informing, role)
        counts = np.bincount(index)
        spline, penalty, null = _spline(node, kind, points, counts, role)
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
