"""The rows of a study or a comparison, as text or CSV."""

from __future__ import annotations

import csv
import io
from typing import Any


class Table(list[dict[str, Any]]):
    """A list of rows. ``str`` lays it out as text. A row may lack some columns."""

    @property
    def columns(self) -> list[str]:
        return sorted(dict.fromkeys(key for row in self for key in row), key="note".__eq__)

    def column(self, name: str) -> list[Any]:
        """Return the entries of the rows that have this column."""
        return [row[name] for row in self if name in row]

    def __str__(self) -> str:
        def shown(name: str, value: Any) -> str:
            return f"{value:.9e}" if name == "objective" else f"{value:.3g}" if isinstance(value, float) else str(value)

        names = [name for name in self.columns if name != "note"]
        cells = [names, *([shown(name, row[name]) if name in row else "-" for name in names] for row in self)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        notes = ["", *(row.get("note", "") for row in self)]
        lines = ("  ".join([*map(str.rjust, line, widths), note]) for line, note in zip(cells, notes, strict=True))
        return "\n".join(line.rstrip() for line in lines)

    def csv(self) -> str:
        text = io.StringIO()
        writer = csv.DictWriter(text, self.columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(self)
        return text.getvalue()
