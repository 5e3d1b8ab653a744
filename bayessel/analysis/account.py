"""What every report says about its run, whatever the family: rows, diagnostics, the model and its parameters."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import pandas as pd

from bayessel.analysis.families import AnyModel
from bayessel.analysis.inputs import Inputs
from bayessel.report.sections import FAILED, Picture, Section, Table, Text
from bayessel.results.fit import Fit

ENGINES = {"nuts": "Posterior (NUTS)", "laplace": "Posterior (Laplace)", "map": "Mode"}


@dataclass(eq=False)
class Group:
    """One model and its fits: the whole data, or one value of `separate_by`."""

    level: Hashable
    #: Such as "sex = male", or empty for the whole data.
    name: str
    model: AnyModel
    #: With [direct]: the account of the individual records behind the model's rows.
    records: dict[str, int]
    #: By method, the posterior first.
    fits: dict[str, Fit[AnyModel]] = field(default_factory=dict)

    def subject(self, method: str) -> str:
        return ", ".join(filter(None, [ENGINES[method], self.name]))


def row_account(inputs: Inputs, groups: list[Group]) -> Table:
    """Rows read, left out by the file's filter, and then what each model did with the rest."""
    lines: list[tuple[str, int]] = []
    if inputs.data is not None:
        lines.append(("Read from the file", inputs.read))
        lines += [(f"Left out: {reason}", count) for reason, count in inputs.left_out.items()]
    for group in groups:
        prefix = f"{group.name}: " if group.name else ""
        lines += [(prefix + reason, count) for reason, count in group.records.items()]
        counts = {method: fit.rows.to_dict() for method, fit in group.fits.items()}
        alike = all(found == next(iter(counts.values())) for found in counts.values())
        for method, found in list(counts.items())[: 1 if alike else None]:
            start = prefix if alike else f"{group.subject(method)}: "
            given = found.pop("read")
            if len(lines) != 1 or given != inputs.read:
                lines.append((f"{start}{'Areas given to' if group.records else 'Given to'} the model", given))
            lines += [(f"{start}{reason[0].upper()}{reason[1:]}", count) for reason, count in found.items()]
    return Table(pd.DataFrame({"rows": [count for _, count in lines]}, [name for name, _ in lines]))


def _converged(group: Group) -> str:
    names = [ENGINES[method] for method, fit in group.fits.items() if fit.converged]
    others = "The other fit" if len(group.fits) == 2 else "The other fits" if len(names) > 1 else "Another fit"
    return f" {others}, {' and '.join(names)}, converged." if names else ""


def alarms(groups: list[Group]) -> list[str]:
    """A sentence for each fit that did not converge."""
    return [
        f"{group.subject(method)}: NOT CONVERGED. Do not use its numbers as they stand; the warnings say what to do."
        + _converged(group)
        for group in groups
        for method, fit in group.fits.items()
        if not fit.converged
    ]


def closing_sections(inputs: Inputs, groups: list[Group], rows: Table, parameters: bool = True) -> list[Section]:
    """The sections that follow the family's own. `parameters` adds each fit's summary to the model."""
    checks: list[Text | Table | Picture] = []
    models: list[Text | Table | Picture] = []
    for group in groups:
        if group.name:
            models.append(Text(group.name, "lead"))
        models.append(Text(str(group.model), "code"))
        for method, fit in group.fits.items():
            subject, table = group.subject(method), fit.diagnostics()
            status = "converged" if fit.converged else "NOT converged"
            caption = f"{subject}: {status}. Seed {fit.seed}, {fit.seconds:.1f} seconds."
            table = table if table["advice"].any() else table.drop(columns="advice")
            checks.append(Table(table, caption, mixed=("value",)))
            if parameters:
                mark = "" if fit.converged else f"{FAILED}. "
                models.append(Table(fit.summary(), f"{mark}Parameters: {subject}", folded=True))
    return [
        Section("Rows used", [rows, *map(Text, inputs.changes)]),
        Section("Diagnostics", checks),
        Section("Model and parameters" if parameters else "Model", models),
    ]
