"""The options that every simulation study takes."""

import argparse
from pathlib import Path


def parser(description: str, replicates: int | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    made.add_argument("--replicates", type=int, default=replicates)
    made.add_argument("--workers", type=lambda s: int(s) if s.isdecimal() else s, help="a number, or a Dask address")
    made.add_argument("--out", type=Path, default=Path("results"), help="for checkpoints, tables and figures")
    return made
