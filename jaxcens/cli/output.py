"""Results on the terminal, as JSON, as CSV and as pictures."""

import csv
import dataclasses
import json
import math
import shlex
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from jaxcens.cli.messages import printable, reworded, warnings_so_far

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxcens.core.reporting.report import Report, Row
    from jaxcens.data.lifetest import LifeTest
    from jaxcens.reports.page import Page

Draw = Callable[["Axes"], object]
_MESSAGES = "message", "messages", "caution", "cautions", "remark", "remarks"
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def _reworded_within(facts: object, is_message: bool = False) -> object:
    """Facts whose messages are in the command line's words."""
    if isinstance(facts, dict):
        return {k: _reworded_within(x, is_message or k in _MESSAGES) for k, x in facts.items()}
    if isinstance(facts, list):
        return [_reworded_within(x, is_message) for x in facts]
    return reworded(facts) if is_message and isinstance(facts, str) else facts


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _spreadsheet_cell(value: object) -> object:
    if isinstance(value, list):
        value = " ".join(map(str, value))
    if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@"):
        return "'" + value  # or a spreadsheet would run it as a formula
    return "" if isinstance(value, float) and math.isnan(value) else value


def write_csv(file: TextIO, rows: list["Row"]) -> None:
    """Rows as CSV."""
    from jaxcens.core.reporting.report import columns_of

    writer = csv.DictWriter(file, columns_of(rows), lineterminator="\n")
    writer.writeheader()
    writer.writerows({k: _spreadsheet_cell(v) for k, v in row.items()} for row in rows)


@dataclasses.dataclass
class Output:
    """Where a result goes. Making one sets float64, and checks the paths before any work."""

    as_json: bool
    as_latex: bool
    table: Path | None
    picture: Path | None
    source: str | None = None
    page: Path | None = None

    def __post_init__(self) -> None:
        if self.as_json and self.as_latex:
            raise ValueError("give --json or --latex, not both")
        for path in filter(None, (self.table, self.picture, self.page)):
            if not path.parent.is_dir():
                raise ValueError(f"cannot write {path}: its folder does not exist")
            if self.source and path.resolve() == Path(self.source).resolve():
                raise ValueError(f"cannot write {path}: it is the file being read")
        if self.picture and self.picture.suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot must end in one of {', '.join(_PICTURES)}")
        if self.page and self.page.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"a report is a web page, so its name must end in .html: {self.page}")
        import jax

        jax.config.update("jax_enable_x64", True)

    def show(
        self,
        report: "Report",
        panels: Sequence[Draw] = (),
        data: "LifeTest | None" = None,
        about: Mapping[str, object] | None = None,
    ) -> None:
        """Print a report, and save what was asked for.

        ``data`` is what was read, if anything. A saved table carries what is ``about`` it in
        columns of its own, so that it can be understood alone.
        """
        from jaxcens.core.reporting.markup import latex_text
        from jaxcens.core.reporting.report import notes_of, title_of, to_builtin

        about = {k: x for k, x in (about or {}).items() if x is not None}
        if data is not None and data.reading and data.reading.unit:
            about["time_unit"] = data.reading.unit
        if self.as_json:
            names = () if data is None else ("n", "failures", "withdrawn")
            facts = {name: to_builtin(getattr(data, name)) for name in names} | report.to_dict()
            if data is not None and data.reading:
                facts |= {"columns": data.reading.columns, "left_out": data.reading.left_out}
                facts |= {"unit": data.reading.unit}
            print(json.dumps(_finite(_reworded_within(facts)), indent=2, allow_nan=False))
        elif self.as_latex:
            said = [title_of(report), *(f"{name}: {value}" for name, value in about.items())]
            print(reworded(report.to_latex()) + f"% {latex_text('; '.join(said))}")
        else:
            if data is not None:
                print(f"Read {printable(str(self.source))}, {title_of(data)}")
                for note in notes_of(data):
                    print(printable(note))
            _print_table(report)
        if self.table:
            rows = [row | {k: x for k, x in about.items() if k not in row} for row in report.rows()]
            with self.table.open("w", encoding="utf-8", newline="") as file:
                write_csv(file, rows)
        self.draw(panels)

    def save(self, page: "Page") -> list[str]:
        """Write a report, with its command and every warning so far. Returns its other cautions."""
        page = page.reworded(reworded)
        own = [x for x in page.cautions if x not in warnings_so_far]
        command = shlex.join(["jaxcens", *sys.argv[1:]])
        dataclasses.replace(page, cautions=[*warnings_so_far, *own], command=command).save(
            str(self.page)
        )
        return own

    def draw(self, panels: Sequence[Draw]) -> None:
        """Save the panels side by side, if a picture was asked for."""
        if not (self.picture and panels):
            return
        from matplotlib.figure import Figure

        from jaxcens.plot.axes import literal

        figure = Figure(figsize=(5.8 * len(panels), 4.4), layout="constrained")
        for panel, ax in zip(
            panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True
        ):
            panel(ax)
        if self.source:
            figure.suptitle(literal(Path(self.source).name))
        figure.savefig(self.picture, dpi=130)


def _print_table(report: "Report") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from jaxcens.core.reporting.report import cells_of, notes_of, title_of

    if not report.is_tabular:
        print("\n".join(map(printable, reworded(report.summary()).split("\n"))))
        return
    head, *body = cells_of(report)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in head:
        table.add_column(printable(name), overflow="fold")
    for row in body:
        table.add_row(*map(printable, row))
    width = None if sys.stdout.isatty() else 200
    print(printable(title_of(report)))
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)
    for note in notes_of(report):
        print(printable(reworded(note)))
