"""The posterior of the paper's model beside the same model in stock PyMC, both with the default priors.

About half of a Zambian gradient is the copula kernel, and a third is look-ups. The slowest parameters are tau and its
field, which have a long tail together. The sampler calls compiled code directly, so chains run at the same time in
every model.
"""

from collections.abc import Iterator

from harness import HIV, job, row

#: The worst parameter's ESS varies twofold with the seed. The peer takes minutes a seed, so it gets `repeats` of them.
SEEDS = 5


def beside_stock(copula: str, name: str, repeats: int) -> Iterator[dict]:
    ours, peer = job("efficiency", "ours", copula, SEEDS), job("efficiency", "stock", copula, repeats)
    for measure, what in (("prevalence", "prevalence"), ("worst", "the worst parameter")):
        shown = f"{ours[measure]:.3g}", f"stock PyMC {peer[measure]:.3g}"
        target = "60" if (measure, copula) == ("worst", "J90") else "10"
        yield row(f"{name}: ESS a second of {what}", *shown, ours[measure] / peer[measure], target)
    runs = (f"{run['seconds']:.3g} s, {run['steps']:.0f} steps a draw, mean {run['mean']:.1%}" for run in (ours, peer))
    yield row(f"{name}: those runs", *runs)


def rows(repeats: int) -> Iterator[dict]:
    if not HIV.exists():
        yield row("Posterior of the Zambian model", "needs hiv.csv: set BAYESSEL_REFERENCE")
        return
    yield from beside_stock("J90", "Zambia, NUTS", repeats)


def slow_rows(repeats: int) -> Iterator[dict]:
    if HIV.exists():
        yield from beside_stock("N", "Zambia, NUTS, Gaussian", repeats)
    for kind, what in (("re", "1,000 cluster effects"), ("mrf", "a field over 1,000 districts")):
        run = job("thousand", kind)
        shown = f"{run['process']:.0f} s, {run['MB']:,.0f} MB, R-hat {run['r_hat']:.3f}, least ESS {run['ess']:.0f}"
        yield row(
            f"NUTS, 15,000 people, {what}", shown + ", NOT converged" * (not run["converged"]), "", None, "converges"
        )
