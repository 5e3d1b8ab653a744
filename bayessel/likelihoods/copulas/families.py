"""The copulas by name: their parameters, Kendall's tau, and how rotations reduce to unrotated cells."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from bayessel.errors import InputError, suggestion
from bayessel.terms.links import LINKS

#: What a segment of rows needs: one margin alone, a cell of the unrotated copula, or the chance that its first
#: variable is within or beyond its margin, given the value of the second.
MARGIN, BOTH, FIRST, NEITHER, WITHIN, BEYOND = range(6)
#: What was seen of a person: (selected, outcome), with None where that was not observed.
type Event = tuple[int | None, int | None]
#: In place of an outcome of 0 or 1: the event is conditional on the outcome's lying exactly at its threshold.
AT_VALUE = 2
#: Ends the name of a family's kernel for such events, which is compiled apart from that of its cells.
CONDITIONAL = "_conditional"


def _frank_tau(theta: np.ndarray) -> np.ndarray:
    x = np.maximum(np.abs(theta), 0.1)
    debye = (np.pi**2 / 6 + x * np.log(-np.expm1(-x)) - special.spence(-np.expm1(-x))) / x
    series = theta / 9 - theta**3 / 900 + theta**5 / 52920
    return np.where(np.abs(theta) < 0.1, series, np.sign(theta) * (1 - 4 * (1 - debye) / x))


def _joe_tau(theta: np.ndarray) -> np.ndarray:
    gap = 2 / theta - 1
    near = np.abs(gap) < 1e-5
    ratio = (special.digamma(2 + gap) - special.digamma(2)) / np.where(near, 1, gap)
    return 1 - 2 / theta * np.where(near, special.polygamma(1, 2) + gap * special.polygamma(2, 2) / 2, ratio)


def _amh_tau(theta: np.ndarray) -> np.ndarray:
    x = np.where(np.abs(theta) < 0.01, 0.5, theta)
    series = 4 / 3 * sum(theta**j / (j * (j + 1) * (j + 2)) for j in range(1, 7))
    return np.where(np.abs(theta) < 0.01, series, 1 - 2 * (x + special.xlog1py((1 - x) ** 2, -x)) / (3 * x**2))


@cache
def _plackett_curve() -> Any:
    """Tau has no closed form. It is 4 E[C(U, V)] - 1, with V drawn from its conditional quantile function."""
    from scipy.interpolate import CubicSpline

    from bayessel.likelihoods.copulas.plackett import plackett

    nodes, weights = np.polynomial.legendre.leggauss(64)
    t, weights = np.sin(np.pi * (nodes + 1) / 4) ** 2, weights * np.pi / 4 * np.sin(np.pi * (nodes + 1) / 2)
    u, eta = t[:, None], np.linspace(0, 30, 301)
    psi, a = np.exp(eta)[:, None, None], t * (1 - t)
    centre = 2 * a * (u * psi**2 + 1 - u) + psi * (1 - 2 * a)
    v = (centre - (1 - 2 * t) * np.sqrt(psi * (psi + 4 * a * u * (1 - u) * (1 - psi) ** 2))) / (
        2 * (psi + a * (psi - 1) ** 2)
    )
    tau = 4 * plackett(u, 1 - u, v, 1 - v, psi, np) @ weights @ weights - 1
    return CubicSpline(np.r_[-eta[:0:-1], eta], np.r_[-tau[:0:-1], 0.0, tau[1:]])


@dataclass(frozen=True)
class Family:
    name: str
    code: str
    #: The parameter from its predictor, given NumPy or `pytensor.tensor`; and Kendall's tau from the parameter.
    parameter: Callable[[Any, ModuleType], Any]
    tau: Callable[[Any], Any]
    #: A predictor's typical size under this link. It scales priors, starting values and steps.
    unit: float = 1.0
    #: Whether flipping one margin only changes the sign of the predictor.
    reflects: bool = False
    #: Whether it allows dependence of one sign only, and so comes in four rotations.
    one_sided: bool = False


def _tanh(eta: Any, xp: ModuleType) -> Any:
    return xp.tanh(eta)


def _exp(eta: Any, xp: ModuleType) -> Any:
    return xp.exp(eta)


_FAMILIES = (
    Family("gaussian", "N", _tanh, lambda theta: 2 / np.pi * np.arcsin(theta), 0.5, reflects=True),
    Family("frank", "F", lambda eta, _: eta, _frank_tau, 4.0, reflects=True),
    Family("plackett", "PL", _exp, lambda psi: _plackett_curve()(np.clip(np.log(psi), -30, 30)), 1.7, reflects=True),
    Family("fgm", "FGM", _tanh, lambda theta: 2 * theta / 9, 0.6, reflects=True),
    Family("amh", "AMH", _tanh, _amh_tau, 0.6),
    Family("clayton", "C", _exp, lambda theta: theta / (theta + 2), one_sided=True),
    Family("joe", "J", lambda eta, xp: 1 + xp.exp(eta), _joe_tau, one_sided=True),
    Family("gumbel", "G", lambda eta, xp: 1 + xp.exp(eta), lambda theta: 1 - 1 / theta, one_sided=True),
)


@dataclass(frozen=True)
class Copula:
    family: Family
    rotation: int = 0

    @property
    def code(self) -> str:
        """As GJRM writes it."""
        return f"{self.family.code}{self.rotation if self.family.one_sided else ''}"

    @property
    def sign(self) -> int:
        return -1 if self.rotation in (90, 270) else 1

    def __str__(self) -> str:
        name = (
            self.family.name.upper()
            if len(self.family.name) == 3 and self.family.name != "joe"
            else self.family.name.title()
        )
        return f"{name}-{self.rotation}" if self.rotation else name

    def turned(self) -> "Copula":
        """The copula of the two complements. Its tau is the same."""
        return Copula(self.family, (self.rotation + 180) % 360)

    def theta(self, eta: Any) -> np.ndarray:
        return self.sign * self.family.parameter(np.asarray(eta, float), np)

    def tau(self, eta: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.sign * self.family.tau(
                self.family.parameter(
                    np.clip(eta, -600, 600) if self.family.code != "F" else np.asarray(eta, float), np
                )
            )

    @property
    def tau_range(self) -> tuple[float, float]:
        low, high = sorted(np.round(self.tau(np.array([-1e9, 1e9])), 5).tolist())
        return low + 0.0, high + 0.0

    def eta(self, tau: Any) -> float:
        """The predictor that gives this Kendall's tau. For a one-sided copula, zero is the limit of independence."""
        low, high = self.tau_range
        if isinstance(tau, bool) or not isinstance(tau, Real) or not (low < float(tau) < high or tau == 0):
            raise InputError(
                f"tau={tau!r} is out of reach: the {self} copula needs Kendall's tau between {low:.3g} and {high:.3g}. "
                "Choose another value or copula; the Gaussian spans -1 to 1."
            )
        if tau == 0:
            return -40.0 if self.family.one_sided else 0.0
        left, right = -10.0, 15.0
        for _ in range(60):
            middle = (left + right) / 2
            left, right = (left, middle) if self.sign * (self.tau(np.sinh(middle)) - tau) > 0 else (middle, right)
        return float(np.sinh(left))


def _reduction(copula: Copula | None, selected: int | None, outcome: int | None) -> tuple[int, int, int, int, int]:
    """The unrotated cell that equals this event, whether to swap the margins, eta's sign, and which margins flip."""
    if selected is None or outcome is None:
        return MARGIN, selected is None, 1, selected == 0, outcome == 0
    assert copula is not None
    flip_u, flip_v = copula.rotation in (90, 180), copula.rotation in (180, 270)
    if outcome == AT_VALUE:
        return WITHIN if selected ^ flip_u else BEYOND, False, 1, flip_u, flip_v
    if copula.family.reflects:
        return BOTH, False, 1 if selected == outcome else -1, not selected, not outcome
    a, b = selected ^ flip_u, outcome ^ flip_v
    return (NEITHER, FIRST, BOTH)[a + b], b > a, 1, flip_u, flip_v


def plan(copula: Copula | None, links: Sequence[str], events: Sequence[Event], edges: Sequence[int]) -> np.ndarray:
    """The kernel's instructions, a row for each segment of rows between `edges`."""
    rows = []
    for i, event in enumerate(events):
        cell, swap, sign, *flips = _reduction(copula, *event)
        rows.append([edges[i], edges[i + 1], cell, swap, sign, *map(list(LINKS).index, links), *flips])
    return np.array(rows, dtype=np.int64)


def kernel_name(copula: Copula | None, instructions: np.ndarray) -> str:
    """The kernel that can follow a `plan`."""
    return "none" if copula is None else copula.family.name + CONDITIONAL * bool(instructions[:, 2].max() >= WITHIN)


COPULAS = {
    copula.code: copula
    for family in _FAMILIES
    for copula in (Copula(family, rotation) for rotation in ((0, 90, 180, 270) if family.one_sided else (0,)))
}


def copula_named(name: Any) -> Copula:
    """A copula from GJRM's code or a plain name, in any case."""
    plain = {f"{c.family.name}{c.rotation or ''}": c for c in COPULAS.values()}
    known = {code.lower(): c for code, c in COPULAS.items()} | plain | {"normal": COPULAS["N"]}
    known |= {f"{family.name}0": Copula(family) for family in _FAMILIES if family.one_sided}
    found = known.get(re.sub(r"[\s_-]", "", name.lower())) if isinstance(name, str) else None
    if found is None:
        raise InputError(f"Unknown copula {name!r}. {suggestion(name, [*COPULAS, *plain])}")
    return found
