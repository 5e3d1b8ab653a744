"""Print the performance table: CPU seconds on one thread, beside each peer in the same run."""

import argparse
from importlib import import_module

PARTS = ("clusters", "selection_mode", "selection_laplace", "selection_nuts", "waiting", "smallarea", "rtm")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    print("| Work | bayessel | Peer | Times better | Target |\n|---|---|---|---|---|")
    for part in given.only:
        for row in import_module(part).rows(given.repeats):
            ratio = "" if row["ratio"] is None else f"{row['ratio']:,.{int(row['ratio'] < 10)}f}"
            print(f"| {row['work']} | {row['ours']} | {row['peer']} | {ratio} | {row['target']} |", flush=True)
