"""Measure kktsolve beside its rivals, and print a Markdown table.

Every measurement runs in a fresh process with a warm kernel cache. It includes assembly and set-up,
but not building the mesh. Memory is the growth of the peak resident size over that span.
"""

import argparse
import os
import tempfile
from pathlib import Path

from benchmarks.groups import ROWS
from benchmarks.runner import Bench
from benchmarks.table import (
    HEADER,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of: {', '.join(ROWS)} (default: all)")
    parser.add_argument("--time-limit", type=int, default=1500, metavar="SECONDS", help="for any run (default: 1500)")
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="runs of each short job (default: 3)")
    parser.add_argument("--no-reduced", action="store_true", help="skip the reduced methods, which take longest")
    arguments = parser.parse_args()
    if set(arguments.rows) - set(ROWS):
        parser.error(f"the rows are: {', '.join(ROWS)}")
    if min(arguments.time_limit, arguments.repeats) < 1:
        parser.error("--time-limit and --repeats must be at least 1")
    if int(os.environ.get("OMPI_COMM_WORLD_SIZE", 1)) > 1:
        parser.error("run this without mpiexec; it starts the jobs that need several ranks itself")
    print(HEADER)
    for name in arguments.rows or ROWS:
        with tempfile.TemporaryDirectory() as folder:
            # A machine's speed drifts, so no group of rows reuses the runs of an earlier one.
            bench = Bench(Path(folder), arguments.time_limit, arguments.repeats, not arguments.no_reduced)
            for text in ROWS[name](bench):
                print(text, flush=True)


if __name__ == "__main__":
    main()
