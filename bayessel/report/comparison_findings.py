"""Sentences on where fits part, and why. Each is said only where the fits at hand show it."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayessel.engines.base import Sampled
from bayessel.errors import listing
from bayessel.report.sections import FAILED, Text
from bayessel.report.wording import amount, display_names
from bayessel.results.fit import Fit
from bayessel.results.gaps import Answers, Comparison

#: A family's own sentences, given the name of one fit and the start of its parameters' labels.
type Remarks = Callable[[Comparison, str, str], Iterable[Text]]

#: Two answers part if they are more than this many sds apart, or if one interval is this many times the other.
APART, WIDER = 0.5, 1.25
#: The chance that Monte Carlo error alone is taken for a real gap, anywhere in a comparison.
_CHANCE = 0.01
#: A posterior is skewed if its interval reaches this many times as far on one side of the mean as on the other.
_SKEWED = 1.5
#: A mode has all but removed a term whose intervals are typically below this share of the posterior's.
_REMOVED = 0.25
#: With fewer parameters than this, a pattern among them may be chance.
_MANY = 6
_ESTIMANDS = ("estimates", "groups", "areas")
_SMOOTHING = re.compile(r"(?:^|: )sd\((.*)\)$")


@runtime_checkable
class HasRemarks(Protocol):
    @property
    def gap_remarks(self) -> Remarks: ...


def marked(comparison: Comparison, name: str) -> str:
    """A fit's name, as it stands beside its figures."""
    return name if comparison.answers[name].converged else f"{name} ({FAILED})"


def parted(comparison: Comparison, name: str, part: str) -> pd.Series:
    """A fit's gaps beyond `APART` in one table, the largest first."""
    gaps = comparison.tables[part]["gap"][name] if part in comparison.tables else pd.Series(dtype=float)
    return gaps[gaps.abs() > APART].sort_values(key=abs, ascending=False)


def _width_ratio(comparison: Comparison, name: str, part: str) -> float:
    ratios = comparison.width_ratios(part)[name].dropna()
    return float(ratios.median()) if len(ratios) else np.nan


def _is_other_width(ratio: float | pd.Series) -> bool:
    return bool(np.any((ratio > WIDER) | (ratio < 1 / WIDER)))


def _differences(comparison: Comparison, name: str) -> list[str]:
    """The ways in which a fit's estimands part from the reference's."""
    parts = [part for part in _ESTIMANDS if part in comparison.tables]
    ratios = [
        comparison.width_ratios(part)[name] if part == "estimates" else _width_ratio(comparison, name, part)
        for part in parts
    ]
    apart = any(len(parted(comparison, name, part)) for part in parts)
    return ["the estimates"] * apart + ["the widths of the intervals"] * any(map(_is_other_width, ratios))


def _sds(gap: float) -> str:
    return f"{gap:+z.2f} sd" if abs(gap) < 10 else f"{gap:+.3g} sd"


def _beyond(count: int) -> str:
    return f"{f'{count:,} are' if count > 1 else 'one is' if count else 'none is'} over {APART} sd apart"


def _estimates(comparison: Comparison, name: str, gaps: pd.Series) -> str:
    label, reference = gaps.abs().idxmax(), comparison.reference
    values, ratio = comparison.tables["estimates"]["estimate"].loc[label], comparison.width_ratios("estimates")[name]
    own, other = (amount(values[one], comparison.is_proportion) for one in (name, reference))
    text = (
        f"{name} has {own} and {reference} {other} ({_sds(gaps[label])}), and the first interval is "
        f"{ratio[label]:.2f} times as wide as the second."
    )
    if len(gaps) == 1:
        return f"For {label}, {text}"
    odd = (ratio[gaps.index].clip(1e-9).map(np.log)).abs().idxmax()
    text += f" For {odd} that ratio is {ratio[odd]:.2f}." * (odd != label and _is_other_width(ratio[odd]))
    count = len(parted(comparison, name, "estimates"))
    return f"Of {len(gaps)} main estimates, {_beyond(count)}. The furthest is {label}, where {text}"


def _many(comparison: Comparison, name: str, part: str, gaps: pd.Series) -> str:
    label, count = gaps.abs().idxmax(), len(parted(comparison, name, part))
    shown = display_names(pd.Index([label]), comparison.areas if part == "areas" else None)[0]
    shown = f"area {shown}" if str(shown)[:1].isdigit() else shown
    return (
        f"Of {len(gaps):,} estimates by {part.removesuffix('s')}, {_beyond(count)}: the furthest is {shown} "
        f"({_sds(gaps[label])}), and the typical ratio of widths is {_width_ratio(comparison, name, part):.2f}."
    )


def _parameters(comparison: Comparison, name: str, gaps: pd.Series) -> str:
    far = parted(comparison, name, "parameters")
    named = ", ".join(f"{label} ({_sds(gap)})" for label, gap in far.head(3).items())
    start = f"Of {len(gaps):,} main parameter{'s' * (len(gaps) > 1)}, {_beyond(len(far))}"
    return f"{start}{', led by' if len(far) > 3 else ':'} {named}." if named else f"{start}."


def _verdict(comparison: Comparison, name: str, shared: list[str]) -> str:
    if not shared:
        return "they have no uncertain quantity in common, so there is no gap to measure"
    if not (comparison.answers[name].converged and comparison.last.converged):
        return "they cannot be judged, since a fit did not converge"
    if ways := _differences(comparison, name):
        return f"they differ in {' and in '.join(ways)}"
    if shared == ["parameters"]:
        return "they have only parameters in common"
    return "the estimates agree" + ", but not every parameter does" * bool(len(parted(comparison, name, "parameters")))


def _where(comparison: Comparison, name: str) -> Iterator[Text]:
    """A verdict on one fit against the reference, and its figures."""
    gaps = {part: table["gap"][name].dropna() for part, table in comparison.tables.items() if part != "effects"}
    gaps = {part: own for part, own in gaps.items() if len(own)}
    yield Text(f"{name} against {comparison.reference}: {_verdict(comparison, name, list(gaps))}.", "lead")
    writers = {"estimates": _estimates, "parameters": _parameters}
    said = [
        writers[part](comparison, name, own) if part in writers else _many(comparison, name, part, own)
        for part, own in gaps.items()
    ]
    if said:
        yield Text(" ".join(said))


def _model_of(fit: Fit[Any]) -> tuple[object, ...]:
    """What two fits of one model to one table share, whether or not they were saved with their records."""
    described = repr(fit.model).removesuffix("\nSaved without its data.")
    return described, fit.rows.to_dict(), isinstance(fit.result, Sampled) and fit.result.extended


def _one_model(first: Answers, second: Answers) -> bool:
    return list(map(_model_of, first.fits.values())) == list(map(_model_of, second.fits.values()))


def _monte_carlo(comparison: Comparison, name: str) -> str:
    """For two posteriors of one model: whether their means differ by more than their draws explain."""
    pair = [name, comparison.reference]
    rows = pd.concat(comparison.tables.values())
    rows = rows[rows["gap"][name].notna()]
    errors = np.hypot(*rows["mcse"][pair].to_numpy().T)
    scores = np.abs(np.subtract(*rows["estimate"][pair].to_numpy().T)) / errors
    beyond = scores > -ndtri(_CHANCE / 2 / len(rows))
    typical = np.nanmedian(errors / rows["sd"][comparison.reference])
    if not beyond.any():
        return f"All {len(rows):,} gaps are within Monte Carlo error, which is typically {typical:.2f} sd."
    furthest = rows["gap"][name][beyond].sort_values(key=abs)
    methods = {comparison.answers[one].method for one in pair}
    cause = ", which points to the Laplace approximation" * (methods == {"laplace", "nuts"})
    return (
        f"Monte Carlo error, typically {typical:.2f} sd, cannot explain {beyond.sum():,} of all {len(rows):,} gaps"
        f"{cause}. The largest of those is in {furthest.index[-1]} ({_sds(furthest.iloc[-1])})."
    )


def _shrinkage(comparison: Comparison, mode: str, posterior: str) -> Iterator[str]:
    """Among many parameters that part, the mark of priors is that most are both smaller and surer."""
    far = parted(comparison, mode if posterior == comparison.reference else posterior, "parameters").index
    if len(far) >= _MANY:
        size, width = (comparison.tables["parameters"][column].loc[far].abs() for column in ("estimate", "width"))
        if (count := int(((size[posterior] < size[mode]) & (width[posterior] < width[mode])).sum())) > len(far) / 2:
            yield (
                f"For {count} of the {len(far)} parameters that part, the posterior is both nearer zero and narrower, "
                "which is how its priors act on coefficients that the data say little about."
            )


def _smoothing(comparison: Comparison, mode: str, posterior: str) -> Iterator[str]:
    own = comparison.answers[posterior].parameters
    sds = own[[bool(_SMOOTHING.search(label)) for label in own.index]]
    if len(sds):
        label = (sds["upper"] / sds["lower"]).idxmax()
        low, high = sds.loc[label, ["lower", "upper"]]
        yield (
            f"The mode holds the smoothing at one value, where the posterior averages over it: {label}, for one, "
            f"may be anywhere from {low:.2g} to {high:.2g}."
        )
    if "effects" in comparison.tables:
        widths = comparison.tables["effects"]["width"]
        ratios = (widths[mode] / widths[posterior]).groupby(comparison.terms, sort=False).median()
        if len(gone := ratios[ratios < _REMOVED]):
            yield (
                f"The mode has all but smoothed away {listing(gone.index, 4)}, and leaves out the doubt about that: "
                f"most of the coefficients' intervals there are under {_REMOVED:.0%} as wide as the posterior's."
            )


def _boundaries(comparison: Comparison, mode: str, posterior: str) -> Iterator[str]:
    """An estimate that is also an end of its own interval has met the end of its range."""
    for label, row in comparison.tables["parameters"].iterrows() if "parameters" in comparison.tables else ():
        own, other = row.xs(mode, level="fit"), row.xs(posterior, level="fit")
        if (
            own["estimate"] in (own["lower"], own["upper"])
            and abs(own["estimate"] - other["estimate"]) > APART * other["sd"] > 0
        ):
            yield (
                f"At the mode, {label} is at the end of its range ({own['estimate']:z.3g}), where the posterior "
                f"spreads it from {other['lower']:.2g} to {other['upper']:.2g}."
            )


def _skewness(comparison: Comparison, mode: str, posterior: str) -> Iterator[str]:
    """The furthest quantity whose mode lies on the short side of a lopsided posterior."""
    rows = pd.concat([table for part, table in comparison.tables.items() if part != "effects"])
    own = rows.xs(posterior, axis=1, level="fit")
    shift = (rows["estimate"][mode] - own["estimate"]) / own["sd"]
    above, below = own["upper"] - own["estimate"], own["estimate"] - own["lower"]
    reach = (above / below).where(shift < 0, below / above)
    skewed = ((reach > _SKEWED) & np.isfinite(reach) & (shift.abs() > APART / 2)).to_numpy()
    if skewed.any():
        at = int(np.argmax(np.where(skewed, shift.abs(), 0)))
        long, short = ("above", "below") if shift.iloc[at] < 0 else ("below", "above")
        yield (
            f"The posterior of {rows.index[at]} is skewed: its interval reaches {reach.iloc[at]:.1f} times as far "
            f"{long} its mean as {short}, and the long tail draws the mean {long} the peak."
        )


def _why(comparison: Comparison, name: str) -> Iterator[Text]:
    pair = {one: comparison.answers[one] for one in (name, comparison.reference)}
    if not all(own.converged for own in pair.values()):
        return
    modes = [one for one, own in pair.items() if own.method == "map"]
    differs = _differences(comparison, name) or len(parted(comparison, name, "parameters"))
    if not _one_model(*pair.values()):
        yield Text("These fits differ in their model, priors or data, so their gaps are not due to the engines alone.")
    elif not modes and any(table["gap"][name].notna().any() for table in comparison.tables.values()):
        yield Text(_monte_carlo(comparison, name))
    elif len(modes) == 1 and differs:
        mode, posterior = modes[0], next(one for one in pair if one not in modes)
        start = "The mode is a peak found without the priors, and the posterior's estimate is a mean under them."
        finders = _shrinkage, _smoothing, _boundaries, _skewness
        reasons = [text for find in finders for text in find(comparison, mode, posterior)]
        yield Text(" ".join([start, *reasons]))


def _remarks(comparison: Comparison, name: str) -> Iterator[Text]:
    if _one_model(comparison.answers[name], comparison.last):
        for start, fit in comparison.last.fits.items():
            yield from fit.gap_remarks(comparison, name, start) if isinstance(fit, HasRemarks) else ()


def _failed_checks(comparison: Comparison) -> Iterator[Text]:
    """A caution that every fit raises is about the model or the data, and cannot part them."""
    failed = {
        name: {(start, c.name): c for start, fit in own.fits.items() for c in fit.checks if not c.ok}
        for name, own in comparison.answers.items()
    }
    for name, checks in failed.items():
        if not comparison.answers[name].converged:
            reasons = " ".join(start + check.advice for (start, _), check in checks.items() if not check.caution)
            yield Text(f"The fit {name} has {FAILED}, so its gaps may show only that. {reasons}", "warning")
        for key, check in checks.items():
            if check.caution and not all(key in others for others in failed.values()):
                yield Text(f"A caution from {name}: {key[0]}{check.advice}", "warning")


def lacking(comparison: Comparison) -> Iterator[Text]:
    """The quantities that only some fits have, and those that give no unit for a gap."""
    rows = pd.concat(comparison.tables.values())
    for name in comparison.names:
        if len(absent := rows.index[rows["estimate"][name].isna()]):
            yield Text(f"The fit {name} has no row for {listing(absent, 3)}, so it has no gap there.")
    own = rows.xs(comparison.reference, axis=1, level="fit")
    if len(fixed := rows.index[own["estimate"].notna() & own["gap"].isna()]):
        yield Text(f"The fit {comparison.reference} gives no sd for {listing(fixed, 3)}, so there is no gap there.")


def findings(comparison: Comparison) -> list[Text]:
    """For each fit, where it parts from the reference and why. Then any check that tells the fits apart."""
    said = [Text(f"Each gap is in the standard deviations (sd) of {comparison.reference}.")] * bool(comparison.others)
    for name in comparison.names:
        said += [*_where(comparison, name), *_why(comparison, name)] if name in comparison.others else []
        said += _remarks(comparison, name)
    return [*said, *_failed_checks(comparison)]
