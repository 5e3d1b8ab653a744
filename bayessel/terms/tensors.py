"""Tensor product smooths with penalties that do not overlap: t2(...), after Wood, Scheipl and Faraway (2013).

Each margin's basis is split into the null space of its penalty and the range, where the penalty becomes a sum of
squares. Every product of one part from each margin is a ridge term of its own, but for the product of all the null
spaces, which is unpenalised. The paper leaves the parts' scales open, so those were checked against mgcv's output.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from bayessel.algebra.design import Block, Design
from bayessel.data.areas import Areas
from bayessel.errors import InputError, choose
from bayessel.terms import smooths, variables
from bayessel.terms.formula import Node
from bayessel.terms.margins import Margin, distinct_points, margin_blocks, margin_parts, ridge_levels, row_product
from bayessel.terms.parametric import MAX_COEFFICIENTS, MAX_WITH_SPARSE
from bayessel.terms.smooths import Smooth

MARGINS = ("cr", "cs", "tp", "ts", "ps", "re", "mrf")
MAX_MARGINS = 4
#: The most numbers in a tensor product's table: its coefficients times the distinct combinations of its variables.
MAX_CELLS = 100_000_000


def _listed(node: Node, key: str, role: str) -> list[str] | None:
    """An option's values, written as one or as c(...)."""
    value = dict(node.options).get(key)
    if value is None:
        return None
    items = value.arguments if (value.kind, value.value) == ("call", "c") and not value.options else (value,)
    if not items or any(item.kind not in ("text", "name", "number") for item in items):
        raise InputError(
            f"{role}: {key}={value} cannot be read. Write plain values, as in bs=c('mrf', 'cr'), k=c(9, 5)."
        )
    return [item.value for item in items]


def _for_each(node: Node, key: str, default: str, count: int, role: str) -> list[str]:
    values = _listed(node, key, role) or [default]
    if len(values) not in (1, count):
        raise InputError(f"{role}: {key} has {len(values)} values for {count} margins. Give one, or one for each.")
    return values * (count // len(values))


def margin_calls(node: Node, role: str) -> list[Node]:
    """Each margin of a t2(...), as the s(...) that it stands for."""
    variables.check_options(node, ("bs", "k", "d", "by"), role)
    role = f"{role}: {node}"
    sizes = _listed(node, "d", role) or ["1"] * len(node.arguments)
    if not set(sizes) <= {"1", "2"} or sum(map(int, sizes)) != len(node.arguments):
        raise InputError(f"{role}: d must give each margin 1 or 2 variables, {len(node.arguments)} in all.")
    if not 2 <= len(sizes) <= MAX_MARGINS:
        raise InputError(f"{role}: a tensor product takes 2 to {MAX_MARGINS} margins. For one, use s().")
    if len(set(node.arguments)) < len(node.arguments):
        raise InputError(f"{role}: a variable is given twice. Keep one.")
    calls, remaining = [], iter(node.arguments)
    kinds, ks = _for_each(node, "bs", "", len(sizes), role), _for_each(node, "k", "NA", len(sizes), role)
    for size, kind, k in zip(sizes, kinds, ks, strict=True):
        kind = choose(kind or ("cr" if size == "1" else "tp"), MARGINS, f"margin in {role}:")
        if size == "2" and kind not in ("tp", "ts"):
            raise InputError(f"{role}: a margin of two variables needs bs='tp' or 'ts', not {kind!r}.")
        if k != "NA" and not k.isdecimal():
            raise InputError(f"{role}: k must be a whole number, not {k}.")
        options = [("bs", Node("text", kind)), *[("k", Node("number", k))] * (k != "NA")]
        calls.append(Node("call", "s", tuple(itertools.islice(remaining, int(size))), tuple(options)))
    return calls


def _null_space(kind: str, vectors: np.ndarray, basis: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The unpenalised functions, the constant first, with a mean square of one on average."""
    if kind in ("tp", "ts"):
        vectors = np.eye(len(vectors))[:, -vectors.shape[1] :]
    elif vectors.shape[1] == 2:
        # Any two lines would do. mgcv's are the one whose first coefficient is zero, and the one orthogonal to it.
        a, b = vectors[0]
        vectors = vectors @ np.array([[a, -b], [b, a]])
    vectors = vectors / np.sqrt(share @ (basis @ vectors) ** 2)
    centred = basis @ vectors - share @ basis @ vectors
    return vectors @ linalg.eigh(centred.T @ (share[:, None] * centred))[1]


def _split(kind: str, basis: np.ndarray, counts: np.ndarray, penalty: np.ndarray, null: int) -> np.ndarray:
    """The change of basis to the null space and then the range, in each of which the mean square is one."""
    share = counts / counts.sum()
    values, vectors = linalg.eigh(penalty)
    matrix = vectors[:, null:] / np.sqrt(values[null:])
    matrix /= np.sqrt(np.mean(share @ (basis @ matrix) ** 2))
    if null:
        matrix = np.c_[_null_space(kind, vectors[:, :null], basis, share), matrix]
    # Eigenvectors have no sign of their own. Fix one, so that coefficients agree between machines.
    return matrix * np.where(np.cos(np.arange(len(basis))) @ basis @ matrix < 0, -1.0, 1.0)


def _margin(call: Node, data: pd.DataFrame, informing: pd.DataFrame, areas: Areas | None, role: str) -> Margin:
    kind, texts = smooths.basis_kind(call, role), tuple(map(str, call.arguments))
    role = f"{role}, margin {', '.join(texts)}"
    if kind == "re":
        return Margin(kind, texts, levels=ridge_levels(call.arguments[0], data, role))
    if kind == "mrf":
        areas = smooths.needed_areas(areas, role)
        basis, counts, penalty = smooths.field_basis(call, informing, areas, min(5, len(areas)), role)
        return Margin(kind, texts, 1, levels=areas.labels, table=basis @ _split(kind, basis, counts, penalty, 1))
    if labelled := [node for node in call.arguments if variables.is_factor(node, informing, role)]:
        raise InputError(f"{role}: {labelled[0]} is a factor. Give it bs='re' or 'mrf', as in bs=c('re', 'cr').")
    points, index = distinct_points(call.arguments, informing, role)
    counts = np.bincount(index)
    spline, penalty, null = smooths.spline_basis(call, kind, points, counts, 5 ** len(texts), role)
    return Margin(kind, texts, null, spline.combined(_split(kind, spline(points), counts, penalty, null)))


def _unpenalised(flat: np.ndarray, share: np.ndarray, centre: bool, role: str) -> np.ndarray:
    """Combinations of the null spaces' products that are orthonormal over the data. The first product is constant."""
    root = linalg.qr(flat * np.sqrt(share)[:, None], mode="economic")[1]
    if len(root) < flat.shape[1] or np.abs(np.diag(root)).min() < 1e-7:
        raise InputError(f"{role}: the variables determine each other, so they cannot interact. Smooth just one.")
    return (linalg.inv(root) * np.sign(np.diag(root)))[:, int(centre) :]


def _row_sums(block: Block, power: int) -> np.ndarray:
    """Of this power of the sizes of a margin's columns."""
    table = block.array
    return np.ones(len(block.index)) if table is None else (np.abs(table) ** power).sum(axis=1)[block.index]


def tensor_terms(
    node: Node, data: pd.DataFrame, informing: pd.DataFrame, areas: Areas | None, role: str
) -> list[Smooth]:
    """A term for each penalty of one t2(...), in mgcv's order. One of them also holds the unpenalised part."""
    calls, role = margin_calls(node, role), f"{role}: {node}"
    margins = tuple(_margin(call, data, informing, areas, role) for call in calls)
    index, blocks = margin_blocks(margins, informing, role)
    width, points = math.prod(block.width for block in blocks), len(blocks[0].index)
    # Of a margin that is kept sparse, a point reads one level.
    read = width // max((b.width for m, b in zip(margins, blocks, strict=True) if m.is_whole), default=1)
    if width > MAX_WITH_SPARSE or read > MAX_COEFFICIENTS or read * points > MAX_CELLS:
        raise InputError(
            f"{role}: {width} coefficients at {points} distinct points are too many. Lower k, or round the variables."
        )
    share = np.bincount(index) / len(index)
    texts = tuple(map(str, node.arguments))
    variants = smooths.by_variants(node, f"t2({','.join(text.strip('`') for text in texts)})", informing, role)
    # mgcv multiplies each penalty by the squared largest row sum of the whole basis, its ridges having mean square one.
    sums = [_row_sums(block, 1) for block in blocks]
    scale = np.prod(sums, axis=0).max() ** 2 / variants[0].get("by_size", 1.0) ** 2
    choices = itertools.product(*("rn" if margin.null else "r" for margin in reversed(margins)))
    pieces = ["".join(reversed(letters)) for letters in choices if "r" in letters]
    flat = None
    if all(margin.null for margin in margins):
        products = row_product(margin_parts(margins, blocks, "n" * len(margins)))
        flat = _unpenalised(products, share, "by_size" not in variants[0], role)
    # The straight lines go with a curve that is the same everywhere, where there is one.
    host = min(pieces, key=lambda parts: (parts.count("r"), margins[parts.index("r")].spline is None))
    found = []
    for variant, parts in itertools.product(variants, pieces):
        own = margin_parts(margins, blocks, parts)
        total = float(share @ np.prod([_row_sums(part, 2) for part in own], axis=0))
        free = flat.shape[1] if flat is not None and parts == host else 0
        found.append(
            Smooth(
                **variant | {"name": f"{variant['name']}:{parts}"},
                kind="t2",
                variables=texts,
                width=free + math.prod(part.width for part in own),
                free=free,
                strength=float(scale / total),
                margins=margins,
                parts=parts,
                gain=total**-0.5,
                flat=flat if free else None,
            )
        )
    return found


def without_repeats(terms: list[Smooth], others: list[Block], data: pd.DataFrame, role: str) -> list[Smooth]:
    """Take out of each tensor product the unpenalised functions that other terms hold, as in s(x) + t2(x, z).

    `others` are the parametric terms' blocks for `data`. The model can fit the same functions as before.
    """

    def unpenalised(term: Smooth) -> Block:
        return term.block(data, role).first_columns(term.free)

    held, found = [*others, *(unpenalised(term) for term in terms if term.free and term.flat is None)], []
    for term in terms:
        if term.flat is not None and held:
            own, rest, ones = Design([unpenalised(term)], len(data)), Design(held, len(data)), np.ones(len(data))
            gram, whole = rest.cross(rest, ones), own.cross(own, ones)
            size = np.sqrt(np.maximum(np.diag(gram), 1e-300))
            shared = rest.cross(own, ones) / size[:, None]
            left = whole - shared.T @ linalg.lstsq(gram / np.outer(size, size), shared, cond=1e-13)[0]
            values, vectors = linalg.eigh(left / np.trace(whole))
            if (free := int(np.sum(values > 1e-9))) < term.free:
                flat = term.flat @ vectors[:, term.free - free :] if free else None
                term = replace(term, flat=flat, free=free, width=term.width - term.free + free)
        if term.flat is not None:
            held.append(unpenalised(term))
        found.append(term)
    return found
