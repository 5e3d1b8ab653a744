"""The posterior of the paper's model beside the same model in stock PyMC."""

from harness import HIV, job, row


def rows(repeats: int = 3) -> list[dict]:
    if not HIV.exists():
        return [row("Posterior of the Zambian model", "needs hiv.csv: set BAYESSEL_REFERENCE")]
    found = []
    for copula, name in {"J90": "Joe-90", "N": "Gaussian"}.items():
        ours, peer = (job("efficiency", engine, copula, repeats) for engine in ("ours", "stock"))
        for measure, what in (("prevalence", "prevalence"), ("worst", "the worst parameter")):
            work = f"Zambia, NUTS, {name}: ESS a second of {what}"
            found.append(
                row(
                    work, f"{ours[measure]:.3g}", f"stock PyMC {peer[measure]:.3g}", ours[measure] / peer[measure], "10"
                )
            )
        runs = (
            f"{run['seconds']:.3g} s, {run['steps']:.0f} steps a draw, mean {run['mean']:.1%}" for run in (ours, peer)
        )
        found.append(row(f"Zambia, NUTS, {name}: those runs", *runs))
    return found
