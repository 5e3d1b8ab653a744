"""The posterior of the paper's model beside the same model in stock PyMC, both with fixed normal priors."""

from collections.abc import Iterator

from harness import HIV, job, row


def beside_stock(copula: str, name: str, repeats: int) -> Iterator[dict]:
    ours, peer = (job("efficiency", engine, copula, repeats) for engine in ("ours", "stock"))
    for measure, what in (("prevalence", "prevalence"), ("worst", "the worst parameter")):
        work = f"Zambia, NUTS, {name}: ESS a second of {what}"
        yield row(work, f"{ours[measure]:.3g}", f"stock PyMC {peer[measure]:.3g}", ours[measure] / peer[measure], "10")
    runs = (f"{run['seconds']:.3g} s, {run['steps']:.0f} steps a draw, mean {run['mean']:.1%}" for run in (ours, peer))
    yield row(f"Zambia, NUTS, {name}: those runs", *runs)


def rows(repeats: int = 3) -> Iterator[dict]:
    if not HIV.exists():
        yield row("Posterior of the Zambian model", "needs hiv.csv: set BAYESSEL_REFERENCE")
        return
    yield from beside_stock("J90", "Joe-90", repeats)
    yield from beside_stock("N", "Gaussian", repeats)
