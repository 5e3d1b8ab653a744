"""Figures that every family draws. They are made without pyplot, so they need no display and are never leaked."""

import io

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from matplotlib.typing import ColorType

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


def panels(count: int = 1, columns: int = 2, size: tuple[float, float] = (4.6, 3.4)) -> tuple[Plot, list[Axes]]:
    """A figure with `count` axes, each of about `size` inches."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Plot(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def as_percent(axis: Axis) -> None:
    """Label an x or y axis of proportions in percent."""
    axis.set_major_formatter(PercentFormatter(1.0))


def intervals(
    axis: Axes, table: pd.DataFrame, *, offset: float = 0.0, colour: ColorType = BLUE, label: str | None = None
) -> None:
    """A row of the plot for each row of a table with `estimate`, `lower` and `upper`, the first at the top."""
    rows = np.arange(len(table)) + offset
    axis.hlines(rows, table["lower"], table["upper"], color=colour, linewidth=1.6 if len(table) <= 80 else 0.5)
    axis.scatter(table["estimate"], rows, color=colour, s=20 if len(table) <= 80 else 3, label=label, zorder=3)
    named = len(table) <= 80
    axis.set_yticks(np.arange(len(table)) if named else [], [plain(name) for name in table.index] if named else [])
    axis.set_ylim(len(table) - 0.4, -0.6)
    axis.grid(axis="x", color="#e5e5e5")
    axis.set_axisbelow(True)
