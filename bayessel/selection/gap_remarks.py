"""The part that tau plays where a selection model's engines part."""

from collections.abc import Callable, Iterator

from bayessel.report.comparison_findings import APART
from bayessel.report.sections import Text
from bayessel.results.gaps import Comparison
from bayessel.selection.correction import Correction


def gap_remarks(correction: Callable[[], Correction], comparison: Comparison, name: str, start: str) -> Iterator[Text]:
    """Of a mode, whether its dependence is the posterior's. Of that posterior, whether the data settle it."""
    own, posterior = comparison.answers[name], comparison.last
    if posterior.method == "map" or not (posterior.converged and own.converged):
        return
    row = comparison.tables["parameters"].loc[f"{start}tau"]
    if own.method == "map" and abs(row["gap", name]) > APART:
        peak, mean = row["estimate", name], row["estimate", comparison.reference]
        how = "of the other sign" if peak * mean < 0 else "stronger" if abs(peak) > abs(mean) else "weaker"
        yield Text(
            f"{start}The dependence between the two responses sets the correction, and it is "
            f"{how} at the mode: Kendall's tau is {peak:.2f}, against {mean:.2f} in the posterior. The mode takes "
            "the one value that fits best, where the posterior averages over tau and the coefficients."
        )
    if own is posterior and correction().source in ("prior", "shape"):
        yield Text(f"{start}Tau is weakly identified. {correction().text}", "warning")
