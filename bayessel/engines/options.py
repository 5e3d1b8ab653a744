"""The settings of a NUTS run, and what to tell someone who passes PyMC's keywords instead."""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass

from bayessel.engines.replicates import available_cores
from bayessel.errors import InputError, KeywordError, suggestion, whole_number

MOST_DRAWS = 1_000_000
#: An engine holds its draws about this many times over while it joins and shuffles them.
_COPIES = 3
_OWN = ("draws", "tune", "chains", "seed", "random_seed", "target_accept", "cores", "progress", "graph")
_BY_HAND = "For that, call pm.sample(model=model.to_pymc(), ...) yourself."
_INSTEAD = {
    "progressbar": "Use progress=.",
    "quiet": "Use progress=False.",
    "model": "Use graph=.",
    "nuts": f"Pass target_accept= directly. Other settings are fixed here. {_BY_HAND}",
    "nuts_sampler": f"The sampler is always nutpie. {_BY_HAND}",
    "idata_kwargs": "fit.to_arviz() adds the log-likelihood and the log prior afterwards.",
    "return_inferencedata": "The draws are in fit.idata.",
    "compute_convergence_checks": "The checks always run, and fit.diagnostics() lists them.",
    **dict.fromkeys(
        ("init", "initvals", "step", "callback", "trace", "var_names", "discard_tuned_samples", "nuts_sampler_kwargs",
         "compile_kwargs", "blas_cores", "mp_ctx", "n_init", "jitter_max_retries", "max_treedepth", "backend"),
        _BY_HAND,
    ),
}  # fmt: skip


def checked_draws(draws: object, least: int, width: int = 1, chains: int = 1) -> int:
    """`draws`, if it is within the limit and the machine can hold that many draws of `width` numbers."""
    import psutil

    count, each = whole_number(draws, "draws", least), "" if chains == 1 else f" for each of {chains} chains"
    if count * chains > MOST_DRAWS:
        raise InputError(
            f"draws is {count:,}{each}, and the limit is {MOST_DRAWS:,} in all. With 4,000, the error of simulation is "
            "already under 2% of an estimate's sd."
        )
    needed, memory = _COPIES * 8 * count * chains * width, psutil.virtual_memory().total
    if needed > memory:
        raise InputError(
            f"draws is {count:,}{each}, which for {width:,} parameters needs about {needed / 1e9:.0f} GB, and this "
            f"machine has {memory / 1e9:.0f} GB. Ask for at most {int(count * memory / needed):,}."
        )
    return count


@dataclass(frozen=True)
class SamplerOptions:
    draws: int
    tune: int
    chains: int
    seed: int
    target_accept: float
    cores: int
    progress: bool
    #: The iterations to each draw that is kept.
    thin: int = 1

    @classmethod
    def checked(
        cls, draws: int, tune: int, chains: int, seed: int | None, accept: float, cores: int | None, progress: bool
    ) -> "SamplerOptions":
        if not isinstance(accept, float) or not 0 < accept < 1:
            raise InputError(f"target_accept must be between 0 and 1, such as 0.95, not {accept!r}.")
        seed = secrets.randbits(31) if seed is None else whole_number(seed, "seed", 0)
        tune, chains = whole_number(tune, "tune"), whole_number(chains, "chains")
        draws = checked_draws(draws, 4, chains=chains)
        cores = available_cores() if cores is None else whole_number(cores, "cores")
        return cls(draws, tune, chains, seed, accept, min(chains, cores), progress)


def refuse_keywords(names: Iterable[str]) -> None:
    for name in names:
        raise KeywordError(f"sample() takes no {name}=. {_INSTEAD.get(name) or suggestion(name, _OWN)}")
