"""A way for long loops to say how far they are, without knowing who listens."""

from __future__ import annotations

from collections.abc import Callable


class Heartbeat:
    listener: Callable[[str, int | None, int | None], None] | None = None

    def follow(self, other: Heartbeat) -> None:
        """Pass every beat on to another."""
        self.listener = self.listener if other is self else other

    def __call__(self, activity: str, done: int | None = None, out_of: int | None = None) -> None:
        if self.listener is not None:
            self.listener(activity, done, out_of)
