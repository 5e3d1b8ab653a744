"""What the three scripts that compare the mode with MCMC share. For any other model, use `bayessel compare`."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import bayessel as bs


def show(fits: dict[str, bs.Fit], picture: Path) -> None:
    """Print the fits' estimates and main parameters side by side, and draw them."""
    parameters = bs.compare(fits, table="parameters")
    parameters = parameters[~parameters.index.str.contains(r"^(?:\w+:)?(?:s|t2)\(")]
    for table in (bs.compare(fits, table="gaps"), parameters):
        print(table[["estimate", "gap", "width"]].round(3).to_string(), end="\n\n")
    picture.parent.mkdir(parents=True, exist_ok=True)
    bs.plot_comparison(fits).savefig(picture, dpi=90)
    print(f"Wrote {picture}")


def run(main: Callable[[], None]) -> None:
    """Run a script, with a message in place of a traceback if the data do not suit its model."""
    warnings.formatwarning = lambda message, *rest: f"Note: {message}\n"
    try:
        main()
    except (bs.InputError, OSError) as error:
        sys.exit(f"{error}\n--help lists the options that describe other data.")
