"""A few columns of a Stata file as wide as a DHS recode, beside pandas."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from harness import row, timed

import bayessel as bs

ROWS, COLUMNS, WANTED = 20_000, 4000, 20


def write_file(path: Path) -> None:
    """Simulated small codes, with value labels on every third column."""
    names = [f"v{i}" for i in range(COLUMNS)]
    table = pd.DataFrame(np.random.default_rng(1).integers(5, size=(ROWS, COLUMNS), dtype=np.int8), columns=names)
    labels = {name: {code: f"answer {code}" for code in range(5)} for name in names[::3]}
    table.to_stata(path, write_index=False, value_labels=labels, version=118)


def rows(repeats: int) -> Iterator[dict]:
    wanted = [f"v{i}" for i in range(0, COLUMNS, COLUMNS // WANTED)]
    with tempfile.TemporaryDirectory() as folder:
        write_file(path := Path(folder) / "wide.dta")
        readers = (lambda: bs.read_table(path, columns=wanted), lambda: pd.read_stata(path, columns=wanted))
        # A time counts only for the same values. This first call also pays for imports.
        np.testing.assert_array_equal(*(read().astype(str) for read in readers))
        ours, peer = np.median([[timed(read)[1] for read in readers] for _ in range(repeats)], axis=0)
    work = f"{WANTED} of a Stata file's {COLUMNS:,} columns, {ROWS:,} rows"
    yield row(work, f"{ours:.2f} s, {ours / peer:.1f} times as long", f"pandas {peer:.2f} s", target="under 2 times")
