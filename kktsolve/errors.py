"""The exceptions and the warning that kktsolve raises."""

from __future__ import annotations

from collections.abc import Iterable
from difflib import get_close_matches
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kktsolve.result import Result

_PETSC_ERR_MEM = 55


class ProblemError(ValueError):
    """The problem, or the way in which it was asked to be solved, is badly posed."""


class ConvergenceError(RuntimeError):
    """The optimiser did not reach its tolerance. ``result`` holds the last iterate."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


class OutputError(OSError):
    """The output could not be written. ``result`` holds what the solve found."""

    result: Result | None = None


class SolverWarning(UserWarning):
    """Something that the user should know about, but that does not stop the solve."""


class SolveFailure(ConvergenceError):
    """An inner solve failed. Optimisers catch this and try a shorter or a regularised step."""


class WornMesh(ConvergenceError):
    """A shape cannot go on without a new mesh."""


def is_out_of_memory(error: BaseException | None) -> bool:
    """Return whether an exception, or one that led to it, is Python's or PETSc's for a failed allocation."""
    while error is not None and not (isinstance(error, MemoryError) or getattr(error, "ierr", 0) == _PETSC_ERR_MEM):
        error = error.__cause__ or error.__context__
    return error is not None


def unknown_choice(kind: str, name: object, choices: Iterable[str]) -> ProblemError:
    """Return the error for a name that is not among ``choices``."""
    valid = list(choices)
    close = get_close_matches(str(name), valid, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return ProblemError(f"Unknown {kind} {name!r}.{hint} Valid: {', '.join(valid) or 'none'}.")
