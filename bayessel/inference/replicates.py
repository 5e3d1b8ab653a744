"""The one runner for bootstraps, simulation studies and grids of fits."""

import json
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayessel.errors import BayesselWarning, InputError, whole_number

#: Starting processes takes a few seconds, so shorter jobs stay in this one.
_WORTH_STARTING = 10.0
_CHUNK_SECONDS = 1.0
#: A task's position, its result, and the reason if it failed.
type Outcome = tuple[int, Any, str | None]
type Work = Callable[[Any, np.random.Generator], Any]


@dataclass(frozen=True)
class Replicates:
    """`results` has an entry a task, in order, with None where it failed. `failures` gives the reasons by position."""

    results: list[Any]
    failures: dict[int, str]


def available_cores() -> int:
    """The cores that this process may use, container limits included."""
    from loky import cpu_count

    return int(cpu_count())


def run_replicates(
    work: Work,
    tasks: int | Iterable[Any],
    *,
    seed: int,
    workers: int | str | None = None,
    checkpoint: str | Path | None = None,
    progress: str | bool = True,
) -> Replicates:
    """Call `work(task, rng)` for each task, or for 0, 1, ... up to a count.

    Each task has its own generator, set by `seed` and its position, so results do not depend on the workers.
    `workers` is a number of local processes (by default every core, if the job is long enough) or the address of a
    Dask scheduler. With `checkpoint`, results must be JSON data: each is appended to that file as it comes, and a
    second call runs only what is missing. `progress` may be the bar's label.
    """
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    tasks = list(tasks) if isinstance(tasks, Iterable) else list(range(whole_number(tasks, "The number of replicates")))
    seed = whole_number(seed, "seed", 0)
    if workers is not None and not isinstance(workers, str):
        whole_number(workers, "workers")
    with ExitStack() as stack:
        journal = None if checkpoint is None else stack.enter_context(closing(_Journal(Path(checkpoint), seed, tasks)))
        done = {} if journal is None else dict(journal.done)
        console = Console(stderr=True)
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        bar = stack.enter_context(Progress(*columns, console=console, disable=not progress))
        row = bar.add_task(
            progress if isinstance(progress, str) else "Replicates", total=len(tasks), completed=len(done)
        )
        waiting = [(i, task) for i, task in enumerate(tasks) if i not in done]
        for outcome in stack.enter_context(closing(_dispatch(work, waiting, seed, workers))):
            done[outcome[0]] = outcome if journal is None else journal.add(outcome)
            bar.advance(row)
    ordered = [done[i] for i in range(len(tasks))]
    return Replicates([result for _, result, _ in ordered], {i: why for i, _, why in ordered if why is not None})


def _attempt(work: Work, chunk: Sequence[tuple[int, Any]], seed: int) -> list[Outcome]:
    outcomes: list[Outcome] = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=BayesselWarning):
        for i, task in chunk:
            try:
                outcomes.append(
                    (i, work(task, np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(i,)))), None)
                )
            except Exception as error:
                outcomes.append((i, None, f"{type(error).__name__}: {error}"))
    return outcomes


def _dispatch(work: Work, waiting: list[tuple[int, Any]], seed: int, workers: int | str | None) -> Generator[Outcome]:
    if isinstance(workers, str):
        yield from _on_cluster(work, waiting, seed, workers)
        return
    cores, size, at = workers or available_cores(), 1, 0
    while at < len(waiting) and (workers is None or cores == 1):
        started = time.perf_counter()
        yield from _attempt(work, waiting[at : at + size], seed)
        each, at = (time.perf_counter() - started) / size, at + size
        size = int(np.clip(_CHUNK_SECONDS / each, 1, 2 * size))
        # The first task may have paid for imports and compiling, so it is no guide unless it was slow indeed.
        if cores > 1 and (at > 1 or each > _WORTH_STARTING) and each * (len(waiting) - at) > _WORTH_STARTING:
            size = int(np.clip(_CHUNK_SECONDS / each, 1, max((len(waiting) - at) // (4 * cores), 1)))
            break
    if at < len(waiting):
        yield from _on_processes(work, [waiting[i : i + size] for i in range(at, len(waiting), size)], seed, cores)


def _on_processes(work: Work, chunks: list[list], seed: int, cores: int, alone: bool = False) -> Iterator[Outcome]:
    """A dead worker breaks the whole pool. The tasks then in hand run again one by one, to find any that kills."""
    from loky import ProcessPoolExecutor

    while chunks:
        pool = ProcessPoolExecutor(min(cores, len(chunks)))
        left = dict(enumerate(chunks))
        try:
            futures = {pool.submit(_attempt, work, chunk, seed): i for i, chunk in left.items()}
            for future in as_completed(futures):
                yield from future.result()
                del left[futures[future]]
            return
        except BrokenExecutor:
            chunks = list(left.values())
        finally:
            pool.shutdown(kill_workers=True)
        if alone:
            yield chunks[0][0][0], None, "The worker process died."
            chunks = chunks[1:]
        else:
            suspects, chunks = [[task] for chunk in chunks[:cores] for task in chunk], chunks[cores:]
            yield from _on_processes(work, suspects, seed, 1, alone=True)


def _on_cluster(work: Work, waiting: list[tuple[int, Any]], seed: int, address: str) -> Iterator[Outcome]:
    try:
        import distributed
    except ImportError:
        raise InputError("A Dask cluster needs the optional extra. Install bayessel[dask].") from None
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"workers: no Dask scheduler answers at {address!r}. Check the address, or give a number."
        ) from error

    def run(task: tuple[int, Any]) -> list[Outcome]:
        return _attempt(work, [task], seed)

    with client:
        futures = dict(zip(client.map(run, waiting, pure=False), waiting, strict=True))
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                yield from future.result()
            except distributed.KilledWorker:
                yield futures[future][0], None, "The worker process died."


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InputError(f"With a checkpoint, tasks and results must be JSON data, not {type(value).__name__}.")


class _Journal:
    """Finished replicates, a JSON line each, after a line that says which run they belong to."""

    def __init__(self, path: Path, seed: int, tasks: list[Any]) -> None:
        from hashlib import sha256

        header = json.dumps({"seed": seed, "tasks": sha256(json.dumps(tasks, default=_plain).encode()).hexdigest()})
        text = path.read_bytes() if path.exists() else b""
        # A line that a kill cut short is dropped, and its replicate runs again.
        whole = text[: text.rfind(b"\n") + 1]
        lines = whole.splitlines()
        if not text.startswith(header.encode()) and not header.encode().startswith(text):
            raise InputError(f"{path} belongs to a run with another seed or other tasks. Choose another checkpoint.")
        self.done: dict[int, Outcome] = {row[0]: tuple(row) for row in map(json.loads, lines[1:])}
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("a", encoding="utf-8")
        self._file.truncate(len(whole))
        if not lines:
            print(header, file=self._file, flush=True)

    def add(self, outcome: Outcome) -> Outcome:
        """Record an outcome, and return it as a later run would read it."""
        line = json.dumps(outcome, default=_plain)
        print(line, file=self._file, flush=True)
        return tuple(json.loads(line))

    def close(self) -> None:
        self._file.close()
