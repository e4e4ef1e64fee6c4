"""How much of a solve is spent in Python, measured in two ways."""

import re
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# Events of PETSc, of PyOP2's generated loops and sparsity builder, and of kktsolve's C files.
_COMPILED = re.compile(r"(Mat|Vec|KSP|PC|MG|SF|DM|IS|BuildTwoSided|Parloop_|KKTKernel_|CreateSparsity)[^.]*$")
_TICK = 1e-3
EVENT = "Measured"


def share_outside_compiled_events(log: Path) -> float:
    """Read a ``-log_view`` flame graph. The share includes the compiled loops of NumPy and SciPy, which log nothing."""
    microseconds = {True: 0, False: 0}
    for line in log.read_text().splitlines():
        stack, _, own_time = line.rpartition(" ")
        if EVENT in (events := stack.split(";")):
            microseconds[bool(_COMPILED.match(events[-1]))] += int(own_time)
    return microseconds[False] / sum(microseconds.values())


@contextmanager
def sampled() -> Iterator[dict[str, float]]:
    """Yield a dictionary that gets the share of the time outside all compiled calls of a millisecond or more.

    Python handles a timer's signal only between its own instructions, so the ticks within one long call count once.
    """
    figures: dict[str, float] = {}
    ticks = 0

    def count(*_: Any) -> None:
        nonlocal ticks
        ticks += 1

    signal.signal(signal.SIGALRM, count)
    signal.setitimer(signal.ITIMER_REAL, _TICK, _TICK)
    started = time.perf_counter()
    yield figures
    signal.setitimer(signal.ITIMER_REAL, 0)
    figures["interpreter"] = ticks * _TICK / (time.perf_counter() - started)
