"""Keeping our work off pyadjoint's tape."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyadjoint

# Whether the tape was on when each of the blocks that are now open began.
_FOUND: list[bool] = []


@contextmanager
def untaped(modified: Sequence[Any] = ()) -> Iterator[None]:
    """Pause the tape. To a tape that is on, the ``modified`` Functions are new inputs afterwards."""
    _FOUND.append(pyadjoint.annotate_tape())
    try:
        with pyadjoint.stop_annotating(modifies=list(modified) if _FOUND[-1] else None):
            yield
    finally:
        _FOUND.pop()


@contextmanager
def as_the_user_left_it() -> Iterator[None]:
    """Let the user's own code see the tape as it was before our work."""
    must_resume = any(_FOUND) and not pyadjoint.annotate_tape()
    if must_resume:
        pyadjoint.continue_annotation()
    try:
        yield
    finally:
        if must_resume:
            pyadjoint.pause_annotation()
