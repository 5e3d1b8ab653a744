"""Figures that every family draws. They are made without pyplot, so they need no display and are never leaked."""

import io
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from matplotlib.typing import ColorType

from bayessel.errors import InputError
from bayessel.report.language import ENGLISH, Language

#: Where a user wants a plot drawn: one axes, or one for each panel. None makes a new figure.
type Target = Axes | Iterable[Axes] | None

#: The posterior, the mode, and raw data. Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#666666"


class Plot(Figure):
    """A figure that shows itself as the last value of a notebook cell."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def plain(text: object) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def panels(
    count: int = 1, columns: int = 2, size: tuple[float, float] = (4.6, 3.4), ax: Target = None
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes, each of about `size` inches; or the user's own axes, and their figure."""
    if ax is not None:
        given = list(ax.flat) if isinstance(ax, np.ndarray) else list(ax) if isinstance(ax, Iterable) else [ax]
        if not all(isinstance(axis, Axes) for axis in given):
            raise InputError(f"ax must be a Matplotlib Axes, or a list of them, not a {type(ax).__name__}.")
        if len(given) != count:
            raise InputError(
                f"This plot needs {count} axes, one a panel, and ax has {len(given)}. Give a list of {count}."
            )
        root = given[0].figure.figure  # the axes may lie in a subfigure
        assert isinstance(root, Figure)
        return root, given
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Plot(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend(axes: Sequence[Axes], ax: Target, columns: int = 1, handles: Sequence[Artist] | None = None) -> None:
    """A key below our own figure. In a user's figure it stays with the first panel, clear of their other plots."""
    handles = axes[0].get_legend_handles_labels()[0] if handles is None else handles
    if ax is None:
        axes[0].figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)
    elif axes[0].axison:
        axes[0].legend(handles=handles, frameon=False, fontsize="small")
    else:
        axes[0].legend(handles=handles, frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, 0))


class _Percent(PercentFormatter):
    def __init__(self, say: Language) -> None:
        super().__init__(1.0)
        self._say = say

    def set_locs(self, locs: Sequence[float]) -> None:
        """Use the fewest decimals that give every tick exactly. Matplotlib's own choice crowds a narrow axis."""
        super().set_locs(list(locs))
        percents = 100 * np.asarray(locs)
        self.decimals = next((places for places in range(3) if np.allclose(percents.round(places), percents)), None)

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._say.number(super().__call__(x, pos))


def as_percent(axis: Axis, say: Language = ENGLISH) -> None:
    """Label an x or y axis of proportions in percent."""
    axis.set_major_formatter(_Percent(say))


def intervals(
    axis: Axes,
    table: pd.DataFrame,
    *,
    offset: float = 0.0,
    colour: ColorType = BLUE,
    label: str | None = None,
    marker: str = "o",
    named: bool = True,
) -> None:
    """A row of the plot for each row of a table with `estimate`, `lower` and `upper`, the first at the top."""
    rows = np.arange(len(table)) + offset
    axis.hlines(rows, table["lower"], table["upper"], color=colour, linewidth=1.6 if len(table) <= 80 else 0.5)
    named = named and len(table) <= 80
    axis.scatter(table["estimate"], rows, color=colour, s=20 if named else 3, marker=marker, label=label, zorder=3)
    axis.set_yticks(np.arange(len(table)) if named else [], [plain(name) for name in table.index] if named else [])
    axis.set_ylim(len(table) - 0.4, -0.6)
    axis.grid(axis="x", color="#e5e5e5")
    axis.set_axisbelow(True)
