"""Biomarkers whose results stand in the DHS household file itself, such as anaemia and malaria."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessel.data.surveys import people as shared
from bayessel.data.surveys.dhs_eligibility import Asked, eligible_adults, eligible_children
from bayessel.data.surveys.dhs_files import by_sex
from bayessel.data.surveys.dhs_instrument import instrument_of, is_recorded, pair_of
from bayessel.data.surveys.files import SurveyFile
from bayessel.data.surveys.indicators import INDICATORS, Biomarker, Indicator
from bayessel.data.surveys.people import OUTCOME, Account, Results, numbers
from bayessel.errors import InputError

_MEASURED, _ABSENT, _REFUSED, _UNRECORDED = 0, 3, 4, 9
_STATUSES = {_MEASURED: "other", _ABSENT: "absent", _REFUSED: "refused", 6: "other", _UNRECORDED: "other"}


def columns_of(key: str) -> list[str]:
    """The columns that an indicator, or the one that stands in for it, may be read from."""
    indicator = INDICATORS[key]
    assert indicator.biomarker is not None
    own = [indicator.biomarker.status, indicator.biomarker.fieldworker, *indicator.biomarker.results]
    others = columns_of(indicator.otherwise) if indicator.otherwise else []
    return [*(name for column in own for name in pair_of(column)), "hc1", "hml16a", *others]


def _values(members: pd.DataFrame, name: str) -> pd.Series:
    pair = pair_of(name)
    return (by_sex(members, *pair) if len(pair) == 2 else numbers(members, name)).rename(" and ".join(pair))


def _collected(members: pd.DataFrame, key: str) -> list[str]:
    biomarker = INDICATORS[key].biomarker
    return [name for name in biomarker.results if _values(members, name).notna().any()] if biomarker else []


@dataclass(frozen=True, eq=False)
class Measurement:
    """How one survey recorded a biomarker."""

    key: str
    biomarker: Biomarker
    result: str

    @classmethod
    def find(cls, key: str, members: pd.DataFrame, result: str | None, file: str, account: Account) -> "Measurement":
        """`result` is the user's own column, and `file` is the name of the household file."""
        indicator, found = INDICATORS[key], _collected(members, key)
        assert indicator.biomarker is not None
        if indicator.otherwise and _collected(members, indicator.otherwise):
            if not found and not result:
                account.choices.append(f"Only children were measured, so the indicator is {indicator.otherwise}.")
                return cls.find(indicator.otherwise, members, result, file, account)
            account.choices.append(f"Children were measured too. For them, the indicator is {indicator.otherwise}.")
        if not found and not result:
            raise InputError(
                f"This survey did not test for {indicator.condition}: {file} has no result in "
                f"{' or '.join(indicator.biomarker.results)}. Use another survey, or name its own column with result=."
            )
        if found[1:] and not result:
            account.choices.append(f'The survey also has results in {found[1]}. To use those: result = "{found[1]}".')
        return cls(key, indicator.biomarker, (result or found[0]).lower())

    @property
    def indicator(self) -> Indicator:
        return INDICATORS[self.key]

    def eligible(
        self, members: pd.DataFrame, codes: Results | None, account: Account
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Those to be measured, with their `result` and status `code`, and the people like them in every household."""
        usual = self.biomarker.results.get(pair_of(self.result)[0], next(iter(self.biomarker.results.values())))
        values, status = _values(members, self.result), _values(members, self.biomarker.status)
        shared.check_codes(status, _STATUSES, "The known codes are 0, 3, 4, 6 and 9. Recode it to one of those.")
        results = shared.coded_results(values, usual, codes, account, self.indicator.condition)
        # A rapid test's own column also says who was absent and who refused.
        status = status.mask(results.isna() & values.isin([_ABSENT, _REFUSED]), values)
        members = members.assign(result=results, code=status)
        asked = Asked(status, results.notna(), results.notna() | (status < _UNRECORDED))
        return (eligible_children if self.indicator.of_children else eligible_adults)(members, asked, account)

    def testing(self, people: pd.DataFrame, account: Account) -> pd.DataFrame:
        """Each person's sex, age and result. `interviewed` marks those who were asked for blood."""
        status, tested = people["code"], people["result"].notna()
        refused = ~tested & (status == _REFUSED)
        if status.isna().all():
            account.choices.append(f"The survey lacks {self.biomarker.status}, so it does not say who refused.")
        account.choices.append("People who were absent, or have no result for another cause, are marked as ignorable.")
        survey = {
            "sex": np.where(numbers(people, "hv104") == 2, "female", "male"),
            "age": people["age"],
            "interviewed": tested | refused,
            "status": status.map(_STATUSES).astype(object).fillna("other").mask(tested, "tested").astype(str),
            OUTCOME: people["result"],
            "ignorable": (~(tested | refused)).astype(int),
        }
        return pd.DataFrame(survey).join(people.filter(["age_months"]))

    def fieldworkers(
        self, people: pd.DataFrame, survey: pd.DataFrame, members: SurveyFile, account: Account
    ) -> pd.Series | None:
        """The default instrument. A column that is blank for those who refused would give their answer away."""
        name, asked = self.biomarker.fieldworker, survey["interviewed"]
        if is_recorded(people[asked], name, survey["status"][asked]):
            return instrument_of(people, survey, members, name, account)
        account.choices.append(
            f"The fieldworker is not recorded in {' and '.join(pair_of(name))} both for those tested and for those "
            "who refused, so refusal cannot be corrected for."
        )
        return None
