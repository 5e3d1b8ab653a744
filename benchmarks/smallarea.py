"""Fay-Herriot by REML with the analytic MSE, beside R's sae. Times include building the model and its table."""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from harness import row, timed
from scipy import sparse
from scipy.sparse.linalg import spsolve
from threadpoolctl import threadpool_limits

import bayessel as bs

PEER = """
suppressMessages(library(sae))
given <- commandArgs(TRUE); d <- read.csv(given[1]); e <- read.csv(given[2])
W <- matrix(0, nrow(d), nrow(d)); W[cbind(c(e[, 1], e[, 2]), c(e[, 2], e[, 1])) + 1] <- 1; W <- W / rowSums(W)
for (i in seq_len(as.integer(given[4]))) {
  spent <- system.time(f <- if (given[3] == "sar") mseSFH(y ~ a + b, v, W, data = d) else mseFH(y ~ a + b, v, data = d))
  cat(spent[["user.self"]] + spent[["sys.self"]], "")
}
cat("\\n", f$mse)
"""


def districts(count: int, rho: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulated areas on a triangular lattice, so that most have six neighbours, as on real maps."""
    rng, side, ids = np.random.default_rng(1), int(count**0.5), np.arange(count)
    inner = ids[(ids + 1) % side > 0]
    pairs = np.vstack([np.c_[inner, inner + 1], np.c_[ids, ids + side], np.c_[inner, inner + side + 1]])
    pairs = pairs[pairs[:, 1] < count]
    effects = rng.normal(size=count)
    if rho:
        links = sparse.csr_array((np.ones(2 * len(pairs)), tuple(np.vstack([pairs, pairs[:, ::-1]]).T)))
        effects = spsolve(sparse.eye_array(count) - rho * sparse.diags_array(1 / links.sum(axis=1)) @ links, effects)
    data = pd.DataFrame({"id": ids, "a": rng.normal(size=count), "b": rng.normal(size=count)})
    data["v"] = rng.uniform(0.5, 2, count)
    data["y"] = rng.normal(1 + data["a"] - data["b"] + effects, data["v"] ** 0.5)
    return data, pd.DataFrame(pairs, columns=["from", "to"])


def ours(data: pd.DataFrame, edges: pd.DataFrame, kind: str, repeats: int) -> tuple[float, np.ndarray]:
    times = []
    with threadpool_limits(1):
        for _ in range(repeats):
            started = time.process_time()
            areas = bs.Areas.from_edges(edges) if kind == "sar" else None
            model = bs.FayHerriot("y ~ a + b", data=data, area="id", variance="v", effects=kind, areas=areas)
            table = model.fit_map().estimates()
            times.append(time.process_time() - started)
    return median(times), table["mse"].to_numpy()


def sae(data: pd.DataFrame, edges: pd.DataFrame, kind: str, repeats: int) -> tuple[float, np.ndarray] | str:
    """Its time and MSEs, or the reason that there are none."""
    if shutil.which("Rscript") is None:
        return "not run: no Rscript on PATH"
    if subprocess.run(["Rscript", "-e", "library(sae)"], capture_output=True).returncode:
        return "not run: R has no sae"
    with tempfile.TemporaryDirectory() as folder:
        script, *tables = (Path(folder, name) for name in ("peer.R", "data.csv", "edges.csv"))
        script.write_text(PEER)
        data.to_csv(tables[0], index=False)
        edges.to_csv(tables[1], index=False)
        threads = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        command = ["Rscript", script, *tables, kind, str(repeats)]
        times, mse = subprocess.run(command, capture_output=True, text=True, env=threads, check=True).stdout.split("\n")
    return median(map(float, times.split())), np.array(mse.split(), float)


def nuts(kind: str, repeats: int) -> dict:
    """A default run on 50 areas, after a first has loaded the code."""
    data, edges = districts(50, 0.5)
    areas = None if kind == "iid" else bs.Areas.from_edges(edges)
    model = bs.FayHerriot("y ~ a + b", data=data, area="id", variance="v", effects=kind, areas=areas)
    times = [timed(partial(model.sample, seed=seed, cores=1, progress=False))[1] for seed in range(1 + repeats)]
    return row(
        f'Fay-Herriot with `effects="{kind}"`, NUTS, 50 areas',
        f"{median(times[1:]):.1f} s",
        target="as the first release",
    )


def rows(repeats: int) -> Iterator[dict]:
    for kind, areas, target in (("sar", 1000, "30"), ("sar", 3000, "100"), ("iid", 3000, "100")):
        given = districts(areas, 0.5 if kind == "sar" else 0.0)
        # At 3,000 areas one SAR fit by sae takes minutes.
        peer_repeats = 1 if (kind, areas) == ("sar", 3000) else repeats
        (seconds, mse), peer = ours(*given, kind, repeats), sae(*given, kind, peer_repeats)
        work = f"{'SAR' if kind == 'sar' else 'Independent'} Fay-Herriot, REML with MSE, {areas:,} areas"
        if isinstance(peer, str):
            yield row(work, f"{seconds:.3g} s", f"sae {peer}", None, target)
            continue
        # A time counts only for the same answer. sae stops at a relative change of 1e-4.
        np.testing.assert_allclose(mse, peer[1], rtol=1e-3)
        yield row(work, f"{seconds:.3g} s", f"sae {peer[0]:.3g} s", peer[0] / seconds, target)
    data, edges = districts(1000, 0.5)
    bs.FayHerriot("y ~ a + b", data=data[:50], area="id", variance="v").fit_laplace()  # pays for imports
    for kind in ("iid", "bym2", "sar"):
        areas = None if kind == "iid" else bs.Areas.from_edges(edges)
        model = bs.FayHerriot("y ~ a + b", data=data, area="id", variance="v", effects=kind, areas=areas)
        with threadpool_limits(1):
            seconds = timed(model.fit_laplace)[1]
        yield row(f'Fay-Herriot with `effects="{kind}"`, Laplace posterior, 1,000 areas', f"{seconds:.1f} s")
    yield from (nuts(kind, repeats) for kind in ("iid", "bym2", "sar"))
    small, large = (ours(*districts(count, 0.0), "iid", repeats)[0] for count in (10_000, 100_000))
    shown = f"{large:.3g} s", f"itself at 10,000: {small:.3g} s"
    yield row("Independent Fay-Herriot, 100,000 areas", *shown, target="linear")
