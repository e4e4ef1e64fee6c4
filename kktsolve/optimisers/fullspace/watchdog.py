"""Full steps on probation."""

from __future__ import annotations

from kktsolve.model.records import Iterate

# How many times the infeasibility that the line search allows a step on probation may leave.
_LENIENCE = 5.0
# The iterations that it then has to get back within that allowance.
_PROBATION = 4


class Watchdog:
    """Lets through a step that lowers the Lagrangian but is too nonlinear, and takes it back unless that is mended.

    The next Newton steps usually do mend it, while a line search would creep along for dozens of them.
    One step that is taken back ends all lenience.
    """

    def __init__(self) -> None:
        self.safe: Iterate | None = None
        self.has_failed = False

    def admits(self, x: Iterate, infeasibility: float, allowed: float) -> bool:
        """Return whether a step from ``x`` may leave this infeasibility, and if so put it on probation."""
        if self.has_failed or self.safe is not None or not infeasibility <= _LENIENCE * allowed:
            return False
        self.safe, self.allowed, self.left = x, allowed, _PROBATION
        return True

    def is_overdue(self, infeasibility: float) -> bool:
        """Take in the infeasibility of an accepted iterate, while a step is on probation."""
        self.left -= 1
        if infeasibility <= self.allowed:
            self.safe = None
        return self.safe is not None and self.left < 0

    def retreat(self) -> Iterate:
        assert self.safe is not None
        x, self.safe, self.has_failed = self.safe, None, True
        return x
