"""Printed values beside computed ones, and the files that a paper's module writes."""

import csv
import dataclasses
import math
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

SIGMAS = 3.5


@dataclasses.dataclass
class Section:
    """One paper's part of the report."""

    folder: Path
    quick: bool
    lines: list[str] = dataclasses.field(default_factory=list)
    faults: list[str] = dataclasses.field(default_factory=list)

    def say(self, text: str) -> None:
        """Add a paragraph."""
        self.lines += [text, ""]

    def table(self, name: str, caption: str, rows: list[dict[str, Any]]) -> None:
        """Write a table as CSV, and into the report. A ``Cell`` makes several columns."""
        flat = [dict(pair for item in row.items() for pair in _columns(*item)) for row in rows]
        with (self.folder / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in flat for key in row)))
            writer.writeheader()
            writer.writerows(flat)
        cells = [(k, x) for row in rows for k, x in row.items() if isinstance(x, Cell)]
        printed = [cell.differs for _, cell in cells if cell.printed is not None]
        self.faults += [
            f"{name}, {k}: {x.computed}, not {x.reference}" for k, x in cells if x.wrong
        ]
        self.say(f"### {caption}")
        if printed:
            self.say(f"{sum(printed)} of {len(printed)} printed values differ.")
        head = list(rows[0])
        body = [head, ["---"] * len(head), *([_text(row[key]) for key in head] for row in rows)]
        self.say("\n".join("| " + " | ".join(line) + " |" for line in body))

    def panels(self, rows: int, columns: int) -> tuple[Figure, list[Axes]]:
        """A new figure and its axes."""
        figure = Figure(figsize=(4.6 * columns, 3.5 * rows), layout="constrained")
        return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())

    def figure(self, name: str, caption: str, figure: Figure) -> None:
        """Save a figure, and show it in the report."""
        figure.savefig(self.folder / f"{name}.png", dpi=110)
        self.say(f"### {caption}\n\n![{caption}]({self.folder.name}/{name}.png)")


@dataclasses.dataclass
class Cell:
    """A computed value and the printed one.

    ``places`` is the printed precision, and ``error`` the standard error of the difference. The
    ``reference`` is an independent computation, which the value must match to 1e-7. ``carried``
    is the rounding that a printed value takes over from those it was worked out from.
    """

    computed: Any
    printed: float | None = None
    places: int = 4
    error: float = 0.0
    reference: float | None = None
    carried: float = 0.0

    def __post_init__(self) -> None:
        self.computed = self.computed if isinstance(self.computed, int) else float(self.computed)

    @property
    def differs(self) -> bool:
        """Whether the gap is more than a unit of the last digit and Monte Carlo error explain."""
        allowed = 10.0**-self.places + self.carried + SIGMAS * self.error
        return self.printed is not None and not abs(self.computed - self.printed) <= allowed

    @property
    def wrong(self) -> bool:
        """Whether the value misses its reference."""
        rtol = 0 if isinstance(self.computed, int) else 1e-7
        return self.reference is not None and not math.isclose(
            self.computed, self.reference, rel_tol=rtol
        )


def simulated(
    value: float, mcse: float, ours: int, theirs: int, printed: float, places: int
) -> Cell:
    """A simulated value beside one printed from a simulation of another size."""
    return Cell(value, printed, places, mcse * math.sqrt(1 + ours / theirs))


def _columns(name: str, value: Any) -> list[tuple[str, Any]]:
    if not isinstance(value, Cell):
        return [(name, value)]
    if value.printed is None:
        return [(name, value.computed)]
    return [
        (name, value.computed),
        (f"{name}_printed", value.printed),
        (f"{name}_differs", value.differs),
    ]


def _text(value: Any) -> str:
    if isinstance(value, Cell):
        pair = _text(value.computed) + (
            "" if value.printed is None else f" ({_text(value.printed)})"
        )
        return f"**{pair}** ≠" if value.differs else pair
    return f"{value:.6g}" if isinstance(value, float) else str(value).replace("*", r"\*")
