"""The one runner for bootstraps, simulation studies and grids of fits."""

import json
import os
import pickle
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayessel.errors import InputError, warn, whole_number
from bayessel.files import cannot_write
from bayessel.threads import one_blas_thread, quietly

#: Starting processes takes a few seconds, so shorter jobs stay in this one.
_WORTH_STARTING = 10.0
_CHUNK_SECONDS = 1.0
_DIED = "The worker process died."
_UNSENT = "The work, a task or a result cannot be sent between processes. Use plain data, or workers=1."
#: A task's position, its result, and the reason if it failed.
type Outcome = tuple[int, Any, str | None]
type Work = Callable[[Any, np.random.Generator], Any]


@dataclass(frozen=True)
class Replicates[R]:
    """`results` has an entry a task, in order, with None where it failed. `failures` gives the reasons by position."""

    results: list[R | None]
    failures: dict[int, str]


def available_cores() -> int:
    """The cores that this process may use, container limits included."""
    from loky import cpu_count

    return int(cpu_count())


def run_replicates[R](
    work: Callable[[Any, np.random.Generator], R],
    tasks: int | Iterable[object],
    *,
    seed: int,
    workers: int | str | None = None,
    checkpoint: str | Path | None = None,
    progress: str | bool = True,
) -> Replicates[R]:
    """Call `work(task, rng)` for each task, on several cores or a cluster.

    Each task has its own generator, set by `seed` and its position, so results do not depend on the workers.

    Parameters
    ----------
    work : callable
        Takes a task and a NumPy generator. If it raises an error, that task is recorded as failed.
    tasks : int or iterable
        The tasks, or a count for the tasks 0, 1, and so on.
    seed : int
        The seed of the whole run.
    workers : int or str, optional
        A number of local processes, or the address of a Dask scheduler. By default every core is used, if the job is
        long enough. If the cluster is lost, finished tasks are kept and the rest run here, with a warning.
    checkpoint : str or Path, optional
        A file to which each result is appended as it comes, so that a second call runs only what is missing. Tasks
        and results must then be JSON data. Use a new file when `work` changes.
    progress : bool or str
        Whether to show a progress bar, or its label.

    Returns
    -------
    Replicates
        `results` has an entry a task, in order, with None where it failed. `failures` gives the reasons by position.

    Notes
    -----
    A Dask scheduler needs the `dask` extra.

    Examples
    --------
    >>> run = bs.run_replicates(lambda task, rng: rng.normal(size=10).mean(), 100, seed=1, progress=False)
    >>> len(run.results), run.failures
    (100, {})
    """
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    tasks = list(tasks) if isinstance(tasks, Iterable) else list(range(whole_number(tasks, "The number of replicates")))
    seed = whole_number(seed, "seed", 0)
    if workers is not None and not isinstance(workers, str):
        whole_number(workers, "workers")
    elif workers is not None and ":" not in workers:
        raise InputError(f"workers must be a number, or an address such as 'tcp://127.0.0.1:8786', not {workers!r}.")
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
            # A death may be the machine's doing, so the next call tries that task again.
            done[outcome[0]] = outcome if journal is None or outcome[2] == _DIED else journal.add(outcome)
            bar.advance(row)
    ordered = [done[i] for i in range(len(tasks))]
    return Replicates([result for _, result, _ in ordered], {i: why for i, _, why in ordered if why is not None})


def _attempt(work: Work, chunk: Sequence[tuple[int, Any]], seed: int) -> list[Outcome]:
    outcomes: list[Outcome] = []
    with one_blas_thread(), quietly():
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
        left = dict(waiting)
        try:
            for outcome in _on_cluster(work, waiting, seed, workers) if waiting else ():
                del left[outcome[0]]
                yield outcome
        except _ClusterError as error:
            if left:
                warn(
                    f"The Dask cluster at {workers} was lost or cannot run the work ({error}). Finished tasks are "
                    f"kept, and the other {len(left)} now run on this machine, with the same results."
                )
        waiting, workers = list(left.items()), None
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


def _leave_with(parent: int) -> None:
    """End this worker when the run is killed. Otherwise it would wait for tasks for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _pool(size: int) -> Iterator[Executor]:
    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(size, initializer=_leave_with if os.name == "posix" else None, initargs=(os.getpid(),))
    try:
        yield pool
    except pickle.PicklingError as error:
        raise InputError(f"{_UNSENT} ({error})") from error
    finally:
        pool.shutdown(kill_workers=True)


def _on_processes(work: Work, chunks: list[list], seed: int, cores: int) -> Iterator[Outcome]:
    """A dead worker breaks the whole pool. The tasks then in hand run again one by one, to find any that kills."""
    while chunks:
        left, futures = dict(enumerate(chunks)), {}
        with _pool(min(cores, len(chunks))) as pool:
            with suppress(BrokenExecutor):
                for i, chunk in enumerate(chunks):
                    futures[pool.submit(_attempt, work, chunk, seed)] = i
            for future in as_completed(futures):
                if not isinstance(future.exception(), BrokenExecutor):
                    yield from future.result()
                    del left[futures[future]]
        chunks = list(left.values())
        suspects, chunks = [task for chunk in chunks[:cores] for task in chunk], chunks[cores:]
        while suspects:
            with _pool(1) as pool:
                try:
                    while suspects:
                        yield from pool.submit(_attempt, work, suspects[:1], seed).result()
                        del suspects[0]
                except BrokenExecutor:
                    yield suspects.pop(0)[0], None, _DIED


def _unpack_and_attempt(task: bytes, work: Work, seed: int) -> list[Outcome]:
    return _attempt(work, [pickle.loads(task)], seed)


class _ClusterError(Exception):
    """The cluster failed, as opposed to a task."""


@contextmanager
def _blaming_the_cluster() -> Iterator[None]:
    """A task's own errors come back as results, so any that is raised is Dask's. It has many for a lost scheduler."""
    from asyncio import CancelledError

    try:
        yield
    except (Exception, CancelledError) as error:
        raise _ClusterError(type(error).__name__) from error


def _on_cluster(work: Work, waiting: list[tuple[int, Any]], seed: int, address: str) -> Iterator[Outcome]:
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise InputError("A Dask cluster needs the optional extra. Install bayessel[dask].") from None
    try:
        # Packed, so that Dask cannot take a task that is a tuple for a call of its own.
        packed, tasks = cloudpickle.dumps(work), {task[0]: cloudpickle.dumps(task) for task in waiting}
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"{_UNSENT} ({error})") from error
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"workers: no Dask scheduler answers at {address!r}. Check the address, or give a number."
        ) from error
    with _blaming_the_cluster(), client:
        if not client.nthreads():
            warn(f"The Dask scheduler at {address} has no workers, so this run waits until one joins.")
        # `work` may hold a whole survey, so it is sent once.
        shared = client.submit(pickle.loads, packed, pure=False)
        sent = client.map(_unpack_and_attempt, list(tasks.values()), work=shared, seed=seed, pure=False)
        futures, suspects = dict(zip(sent, tasks, strict=True)), []
        # Results are fetched as they finish, so that they outlive the scheduler.
        for future in distributed.as_completed(sent, loop=client.loop):
            try:
                yield from future.result()
            except distributed.KilledWorker:
                suspects.append(futures[future])
        # Dask blames every task that was queued on a dying worker.
        for i in sorted(suspects):
            shared = client.submit(pickle.loads, packed, pure=False)
            try:
                yield from client.submit(_unpack_and_attempt, tasks[i], shared, seed, pure=False).result()
            except distributed.KilledWorker:
                yield i, None, _DIED


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InputError(f"With a checkpoint, tasks and results must be JSON data, not {type(value).__name__}.")


class _Journal:
    """Finished replicates, a JSON line each, after a line that says which run they belong to."""

    def __init__(self, path: Path, seed: int, tasks: list[Any]) -> None:
        from hashlib import sha256

        header = json.dumps({"seed": seed, "tasks": sha256(json.dumps(tasks, default=_plain).encode()).hexdigest()})
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.open("ab").close()
            text = path.read_bytes()
        except OSError as error:
            raise InputError(f"Cannot use {path} as a checkpoint: {error.strerror}. Choose another file.") from None
        # A line that a kill cut short is dropped, and its replicate runs again.
        whole = text[: text.rfind(b"\n") + 1]
        lines = whole.splitlines()
        if not text.startswith(header.encode()) and not header.encode().startswith(text):
            raise InputError(f"{path} belongs to a run with another seed or other tasks. Choose another checkpoint.")
        self.done: dict[int, Outcome] = {}
        for line in lines[1:]:
            with suppress(ValueError, TypeError):  # a line that a power cut spoilt also runs again
                i, result, why = json.loads(line)
                self.done[i] = i, result, why
        self._path, self._file = path, path.open("ab", buffering=0)
        self._file.truncate(len(whole))
        if not lines:
            self._write(header)

    def _write(self, line: str) -> None:
        rest = f"{line}\n".encode()
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise InputError(cannot_write(self._path, error)) from error

    def add(self, outcome: Outcome) -> Outcome:
        """Record an outcome, and return it as a later run would read it."""
        line = json.dumps(outcome, default=_plain)
        self._write(line)
        return tuple(json.loads(line))

    def close(self) -> None:
        self._file.close()
