"""Fits in a chain, each among those at the step before, as in the HIV treatment cascade."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayessel.data import columns
from bayessel.data.periods import at_every_time, warn_of_added_periods
from bayessel.data.population.census import is_population
from bayessel.data.vocabulary import means
from bayessel.errors import InputError, warn
from bayessel.model.census import with_model_headers
from bayessel.model.row_weights import weighted
from bayessel.results.additive_fit import AdditiveFit
from bayessel.results.cells import chained_cells
from bayessel.results.draws import Draws
from bayessel.results.grid import survey_names
from bayessel.results.indicators import Plan, indicator_table
from bayessel.results.questions import By, keys_of

if TYPE_CHECKING:
    import xarray as xr


def cascade(
    *,
    prevalence: AdditiveFit[Any],
    aware: AdditiveFit[Any] | None = None,
    treated: AdditiveFit[Any] | None = None,
    suppressed: AdditiveFit[Any] | None = None,
) -> "Cascade":
    """Chain the fits of the treatment cascade, so that in every draw each count is a part of the one before.

    Parameters
    ----------
    prevalence : Fit
        A selection, imputation or binomial fit of who has the condition.
    aware, treated, suppressed : Fit, optional
        Each is fitted to the people at the step before: those with HIV, those who are aware, and those who are
        treated. If one is left out, the next is among those at the last step that is given.

    Returns
    -------
    Cascade
        It has `estimates()`, `draws()` and `indicators()`.

    Examples
    --------
    >>> chain = bs.cascade(prevalence=hiv, aware=aware, treated=treated, suppressed=suppressed)
    >>> chain.estimates(by="district", data=people).loc["unsuppressed"]
    """
    given = {"prevalence": prevalence, "aware": aware, "treated": treated, "suppressed": suppressed}
    fits = {step: fit for step, fit in given.items() if fit is not None or step == "prevalence"}
    checked = {step: _checked(step, fit) for step, fit in fits.items()}
    for before, step in pairwise(checked):
        _check_among(step, checked[step], checked[before])
    return Cascade(checked.pop("prevalence"), checked)


def _checked(step: str, fit: object) -> AdditiveFit[Any]:
    if not isinstance(fit, AdditiveFit) or not fit.is_proportion:
        raise InputError(
            f"cascade: {step} must be a fit of a SelectionModel, ImputationModel or BinomialModel with a binary "
            f"outcome, and is a {type(fit).__name__}."
        )
    if not fit.converged:
        warn(f"cascade: the fit of {step} did not converge, so neither it nor any later step can be used.")
    return fit


def _check_among(step: str, fit: AdditiveFit[Any], before: AdditiveFit[Any]) -> None:
    """A share of everyone, chained as if it were of the step before, would make every later count too small."""
    own, earlier = fit.model.specification, before.model.specification
    response = earlier.formulas["outcome"].response
    if response is not None and response.value in own.data and own.trials_column is None:
        reached = columns.binary(own.data[own.outcome.role.informing], response.value, step, allow_missing=True)
        if count := int((reached == 0).sum()):
            raise InputError(
                f"cascade: {step} was fitted to {count:,} people whose {response.value!r} is 0. Each step is among "
                f'those at the one before, so fit it to data.query("{response.value} == 1").'
            )


@dataclass(frozen=True, eq=False, repr=False)
class Cascade:
    """The fits that `bs.cascade` chained. `steps` has those after the first, by name."""

    prevalence: AdditiveFit[Any]
    steps: Mapping[str, AdditiveFit[Any]]

    def _census(
        self, by: By, data: pd.DataFrame | None, population: str | None
    ) -> tuple[pd.DataFrame | None, str | None]:
        """A table with the columns that every step reads, and its column of people if it has one."""
        own = self.prevalence.model.specification
        if data is None:
            if population is not None:
                raise InputError("population= names a column of data=. Give a population table as data=.")
            return None, None
        read = [name for fit in self.steps.values() for name in fit.model.specification.covariates]
        given = weighted(own, data, [*keys_of(by), *read], population)
        if (
            population is None
            and not is_population(columns.table(data), own.data)
            and not own.holds_records(given.table)
        ):
            raise InputError("Name the column of data= that counts people with population=, or use read_population().")
        return with_model_headers(own, given.table), None if given.weights == own.weights_column else given.weights

    def _totals(self, by: By, data: pd.DataFrame | None, population: str | None) -> dict[str, Draws]:
        table, counts = self._census(by, data, population)
        request = self.prevalence.from_records.request(by, table, counts)
        if counts is not None and table is not None:
            warn_of_added_periods(table, counts, keys_of(by), self.prevalence.model.area)
        cells = chained_cells(self.prevalence, self.steps, request, request.codes, counts is not None)
        return cells.totals(pd.RangeIndex(len(request.labels)).to_numpy(), request.labels)

    def estimates(
        self, by: By = None, data: pd.DataFrame | None = None, population: str | None = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """Prevalence and each step's share of the one before; with a population, `burden` and `unsuppressed` too.

        Parameters
        ----------
        by : str, Series or list, optional
            The columns to group by. The default is the nation.
        data : DataFrame, optional
            A table from `read_population`, or a census table. By default the survey's people stand for the population.
        population : str, optional
            A census table's column of people.
        prob : float
            The probability that each interval holds.

        Returns
        -------
        DataFrame
            Indexed by indicator and then by group, with `estimate`, `sd`, `lower` and `upper`.
        """
        tables = {name: draws.table(prob) for name, draws in self._totals(by, data, population).items()}
        return pd.concat(tables, names=["indicator"])

    def draws(self, by: By = None, data: pd.DataFrame | None = None, population: str | None = None) -> "xr.Dataset":
        """The joint draws behind `estimates`, with a variable for each indicator.

        Parameters
        ----------
        by, data, population
            As in `estimates`.
        """
        import xarray as xr

        return xr.Dataset({name: draws.to_xarray() for name, draws in self._totals(by, data, population).items()})

    def indicators(
        self,
        data: pd.DataFrame | None = None,
        population: str | None = None,
        *,
        calibrate: str | Path | pd.DataFrame | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The table of indicators.csv, with the cascade's rows.

        Parameters
        ----------
        data, population, calibrate, prob
            As in a fit's `indicators`.
        """
        own = self.prevalence.model.specification
        time = "survey" if "survey" in own.covariates else None
        regions = [name for name in own.data if isinstance(name, str) and means(name, "province")]
        table, counts = self._census(regions, data, population)
        if table is not None and time is not None and time not in table:
            table = at_every_time(table, own.data[time])
        plan = Plan.of(own, table, counts, time, survey_names(own, time), calibrate, list(self.steps))
        found = indicator_table(plan.grid, plan.cells(self.prevalence, self.steps), prob)
        found.attrs["notes"] = plan.calibration.notes if plan.calibration else []
        return found

    def __repr__(self) -> str:
        table = self.estimates().droplevel(1).to_string(float_format="{:.4g}".format)
        return f"Cascade, among the survey's own people\n{table}"


def indicators(
    fit: AdditiveFit[Any],
    /,
    data: pd.DataFrame | None = None,
    population: str | None = None,
    *,
    calibrate: str | Path | pd.DataFrame | None = None,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Prevalence and burden for the nation, each region and each area, by sex and age: the table of indicators.csv.

    If the outcome's formula has a column `survey`, there are rows for each survey and for the `change`.

    Parameters
    ----------
    data : DataFrame, optional
        A table from `read_population`, or a census table. Without one the survey's people stand for the population,
        and there is no burden.
    population : str, optional
        A census table's column of people.
    calibrate : str, Path or DataFrame, optional
        Official figures by sex and age, for the nation or each region, which the estimates are moved to meet.
    prob : float
        The probability that each interval holds.

    Returns
    -------
    DataFrame
        The columns `indicator`, `survey`, `level`, `area`, `sex`, `age_group`, `estimate`, `lower`, `upper` and `flag`.
        Its `attrs["notes"]` says how the figures to calibrate to were read.

    Notes
    -----
    Every row is a sum over the same joint draws, so estimates add up, though the ends of intervals do not. A group has
    a row only if the survey covered all of it: where men were tested up to 59 and women up to 49, the band `50-54` has
    no `both`. Without a population, a group with nobody in the sample has no row. `flag` is "imprecise" where the sd is
    over 30% of the estimate, or a proportion's interval is over 30 points wide. A change is flagged if either of its
    estimates is.

    **The figures to calibrate to** have these columns:

    - Optionally regions or districts. Without them the figures are the nation's.
    - Sex and age, as in a population table, in whole five-year bands or groups of them. Sexes may stand across the top.
      With no ages the figures are taken for 15-49, with a warning.
    - `plhiv` or `burden`, which needs a population table, or else `prevalence`. If any prevalence is above 1, all are
      percentages.
    - Optionally the people who are `aware`, `treated` (or `ART`) and `suppressed`. Steps with no figure move with the
      next step that has one.
    - For several surveys, `survey` or `year`. Each survey must have its own figures, and of several years takes its
      own.

    They must cover everyone of the headline's ages, and rows for other ages are left out with a note. A total must be
    within 5% of its parts, which are what is met. Figures that overlap in any other way are refused, and so are figures
    over five times above or below the survey's. Where urban shares are estimated, the two residences' counts add up to
    within about 0.1% of the figure. A saved fit is not calibrated, so give `calibrate` again.
    """
    if not fit.is_proportion:
        raise InputError("indicators() needs a binary outcome. For a continuous one, use mean() or burden(below=).")
    return Cascade(fit, {}).indicators(data, population, calibrate=calibrate, prob=prob)
