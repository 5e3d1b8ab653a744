"""Log-probabilities of what was seen, for rows in any order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayessel.likelihoods.copulas.families import Copula, Event, kernel_name, plan
from bayessel.likelihoods.copulas.kernel import kernel
from bayessel.likelihoods.copulas.simd.instructions import WIDTH
from bayessel.likelihoods.copulas.stages import OUTPUTS


@dataclass(frozen=True, eq=False)
class Layout:
    """Rows in the kernel's order: sorted by event, with each event's last row repeated to fill its vectors."""

    rows: np.ndarray
    #: False for those repeats.
    real: np.ndarray
    edges: list[int]

    @classmethod
    def of(cls, codes: np.ndarray, events: int) -> "Layout":
        members = [np.flatnonzero(codes == code) for code in range(events)]
        padded = [np.r_[rows, np.repeat(rows[-1:], -len(rows) % WIDTH)] for rows in members]
        real = [np.arange(len(long)) < len(rows) for rows, long in zip(members, padded, strict=True)]
        return cls(np.concatenate(padded), np.concatenate(real), np.cumsum([0, *map(len, padded)]).tolist())


def evaluate(copula: Copula | None, instructions: np.ndarray, eta: np.ndarray, order: int) -> np.ndarray:
    """The kernel's output for predictors that are already laid out."""
    out = np.empty((OUTPUTS[order], eta.shape[1]))
    kernel(kernel_name(copula, instructions), order)(eta, instructions, out)
    return out


def log_probabilities(
    copula: Copula | None,
    links: Sequence[str],
    eta: np.ndarray,
    events: Sequence[Event],
    codes: np.ndarray,
    order: int = 2,
) -> np.ndarray:
    """The log-probability of `events[codes[i]]` at `eta[:, i]`, then its derivatives: shape (4 or 10, rows)."""
    layout = Layout.of(codes, len(events))
    laid_out = np.ascontiguousarray(np.take(eta, layout.rows, axis=1), dtype=float)
    found = evaluate(copula, plan(copula, links, events, layout.edges), laid_out, order)
    position = np.empty(len(codes), dtype=np.intp)
    position[layout.rows] = np.arange(len(layout.rows))
    return found.take(position, axis=1)


def log_cell(copula: Copula | None, links: Sequence[str], eta: np.ndarray, event: Event, order: int = 2) -> np.ndarray:
    """`log_probabilities` of one event in every row."""
    rows = eta.shape[1]
    padded = np.empty((len(eta), rows + -rows % WIDTH))
    padded[:, :rows], padded[:, rows:] = eta, eta[:, -1:]
    return evaluate(copula, plan(copula, links, [event], [0, padded.shape[1]]), padded, order)[:, :rows]
