"""Fitting an analysis's models by one engine, or by every engine that they have."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np

from bayessel.analysis import keys
from bayessel.analysis.account import ENGINES, Group
from bayessel.analysis.families import AnyModel, engine
from bayessel.analysis.file import SEED, Analysis
from bayessel.analysis.terminal import Terminal
from bayessel.engines.options import SamplerOptions, checked_draws
from bayessel.errors import InputError, warn, whole_number
from bayessel.results.fit import Fit

#: The quickest first, so that a mistake costs least.
EVERY = ("map", "laplace", "nuts")
#: How an engine gives up on a model, as opposed to a fault in the program.
_FAILURES = (InputError, np.linalg.LinAlgError, ArithmeticError, RuntimeError, MemoryError)


def unread(analysis: Analysis, methods: Iterable[str]) -> str:
    """A sentence, after a space, if the file has options for engines that will not run."""
    tables = [
        f"[{name}]" for name in methods if analysis.tables[name] not in ({}, {"seed": SEED} if name == "nuts" else {})
    ]
    return f" It does not read {' and '.join(tables)}." if tables else ""


def fitted(model: AnyModel, method: str, options: Mapping[str, Any], position: int) -> Fit[AnyModel]:
    """`position` is the model's among those of one run."""
    fit = engine(model, method)
    accepted, options = keys.parameters(fit), dict(options)
    if "progress" in accepted:
        options["progress"] = True
    if position:
        # Draws of separate fits are combined, and with one seed their errors would move together.
        options["seed"] = options.get("seed", accepted["seed"].default) + position
    return fit(**options)


def fit_groups(analysis: Analysis, groups: list[Group], method: str, terminal: Terminal) -> None:
    """Give every group its fit by one engine, with the file's options for that engine; or on an error, none."""
    fits = []
    for i, group in enumerate(groups):
        terminal.step(f"Fitting: {group.subject(method)}")
        with terminal.about(group.subject(method)), terminal.ticking() if method == "laplace" else nullcontext():
            fits.append(fitted(group.model, method, analysis.tables[method], i))
    for group, fit in zip(groups, fits, strict=True):
        group.fits = {method: fit} | group.fits


def _check_options(method: str, given: Mapping[str, Any]) -> None:
    """Refuse now what a posterior's engine would refuse only once the others had run."""
    try:
        if method == "laplace":
            whole_number(given.get("seed", 0), "seed", 0)
            checked_draws(given.get("draws", 4), 4)
        if method == "nuts":
            counts = given.get("draws", 1000), given.get("tune", 1), given.get("chains", 4)
            SamplerOptions.checked(
                *counts, given["seed"], given.get("target_accept", 0.5), given.get("cores", 1), False
            )
    except InputError as error:
        raise InputError(f"In [{method}], {error}") from None


def fit_every_engine(
    analysis: Analysis, groups: list[Group], terminal: Terminal, then: Callable[[str], None] = lambda method: None
) -> dict[str, str]:
    """Fit by each engine that can, and call `then` with its method. Returns the reason for each that gave no fit."""
    reasons = analysis.kind.missing_engines(groups[0].model)
    methods = [method for method in EVERY if method not in reasons]
    for method in methods:
        _check_options(method, analysis.tables[method])
    if reasons:
        running = " and ".join(ENGINES[method] for method in methods)
        terminal.say(f"{next(iter(reasons.values()))} This run fits: {running}.{unread(analysis, reasons)}")
    for method in methods:
        try:
            fit_groups(analysis, groups, method, terminal)
        except _FAILURES as error:
            # The mode comes first, so a mistake in its options has cost nothing yet.
            if method == "map" and isinstance(error, InputError) and analysis.tables["map"]:
                raise
            cause = "The machine ran out of memory" if isinstance(error, MemoryError) else str(error)
            reasons[method] = f"{cause.rstrip('.') or type(error).__name__}."
            warn(f"{ENGINES[method]} gave no fit, and is left out. {reasons[method]}")
        else:
            then(method)
    if not groups[0].fits:
        raise InputError(f"No engine could fit the model. {' '.join(dict.fromkeys(reasons[m] for m in methods))}")
    return reasons
