"""Print the performance table: CPU seconds on one thread, beside each peer in the same run."""

import argparse
from importlib import import_module
from itertools import chain

PARTS = (
    "selection_mode",
    "beyond_binary",
    "selection_nuts",
    "races",
    "clusters",
    "waiting",
    "report",
    "reading",
    "smallarea",
    "rtm",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--slow", action="store_true", help="add the rows whose peers or runs take longest")
    given = parser.parse_args()
    print("| Work | bayessel | Beside | Times better | Target |\n|---|---|---|---|---|")
    for part in map(import_module, given.only):
        slow = part.slow_rows(given.repeats) if given.slow and hasattr(part, "slow_rows") else ()
        for row in chain(part.rows(given.repeats), slow):
            ratio = "" if row["ratio"] is None else f"{row['ratio']:,.{int(row['ratio'] < 10)}f}"
            print(f"| {row['work']} | {row['ours']} | {row['peer']} | {ratio} | {row['target']} |", flush=True)
