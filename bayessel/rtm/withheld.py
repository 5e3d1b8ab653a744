"""What the binary and the normal model share: a saved fit may hold their totals in place of their records."""

from collections.abc import Mapping
from typing import Any, Self

from bayessel.errors import InputError
from bayessel.results.model import Model
from bayessel.results.fit import Fit

NO_RECORDS = "This fit was saved with data=False, so it has no records for that. Build the model again from the data."


class TotalledModel[F: Fit, R](Model[F]):
    """`_build` sets `_totals`, and `_kept` unless it was given stored totals."""

    _kept: R | None = None
    _totals: Any

    @property
    def _records(self) -> R:
        if self._kept is None:
            raise InputError(NO_RECORDS)
        return self._kept

    def _stored(self) -> Any:
        return self._totals if self._kept is None else None

    def _without_records(self) -> Self:
        return self._from_state({"arguments": self._arguments | {"data": None}, "stored": self._totals})

    def _reusable(self, changes: Mapping[str, Any]) -> None:
        if self._kept is None and "data" not in changes:
            raise InputError(NO_RECORDS)
