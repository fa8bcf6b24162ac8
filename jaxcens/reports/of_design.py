"""The page that hands a design to whoever will run it."""

import functools
from collections.abc import Iterator

from jax import Array
from matplotlib.axes import Axes

from jaxcens.core.reporting.report import Row, notes_of, shown_rows_of, title_of
from jaxcens.core.reporting.wording import counted
from jaxcens.design.acceptance import Acceptance
from jaxcens.design.criteria.planning_values import is_batch, typical
from jaxcens.design.demonstration import Demonstration
from jaxcens.design.result import Design
from jaxcens.design.sheets.sheet import RunSheet
from jaxcens.plot import designs
from jaxcens.plot.axes import labelled
from jaxcens.plot.ticks import even_ticks
from jaxcens.reports.page import Grid, Page, Picture, Section


def _steps_section(sheet: RunSheet, remarks: list[str]) -> Section:
    rows = [row | {"time done": "", "by": ""} for row in shown_rows_of(sheet)]
    return Section("Steps", [Grid.of(rows), *remarks])


def _draw_schedule(steps: list[Row], unit: str | None, ax: Axes) -> None:
    """The likely time of each of a sheet's steps, with its range."""
    ax = labelled(ax, f"time ({unit})" if unit else "time", "step")
    numbers = [x["step"] for x in steps]
    firsts, lasts = ([x[end] for x in steps] for end in ("earliest", "latest"))
    ax.hlines(numbers, firsts, lasts, linewidth=5, alpha=0.35)
    ax.plot([x["likely_time"] for x in steps], numbers, "o")
    ax.set_yticks(numbers[:: -(-len(numbers) // 15)])
    ax.set_ylim(numbers[-1] + 0.6, numbers[0] - 0.6)
    ax.grid(alpha=0.25)
    even_ticks(ax.xaxis)


def _planning_values(design: Design) -> Iterator[str]:
    if (planning := design.goal.planning) is None:
        return
    for life, shares in zip(planning.lives, planning.shares, strict=True):
        spread = "a range of lifetimes about " * is_batch(life)
        yield f"It is planned for {spread}{typical(life, shares)}."
    if planning.fixed:
        yield f"It takes {', '.join(planning.fixed)} as known."


def design_page(
    design: Design, title: str, unit: str | None, level: float, key: Array | None
) -> Page:
    """A design's run sheet, its schedule, and how it was chosen."""
    sheet = design.sheet(unit=unit, level=level, key=key)
    cautions = [x for x in sheet.remarks if x in design.cautions]
    remarks = [x for x in sheet.remarks if x not in cautions]
    pictures = []
    if timed := [x for x in sheet.steps if x["earliest"] <= x["latest"] < float("inf")]:
        caption = "When each step is likely to come: the median, and nine tests in ten."
        pictures.append(Picture.of(functools.partial(_draw_schedule, timed, sheet.unit), caption))
    chosen = [f"{title_of(design)}.", *_planning_values(design)]
    chosen += [
        x for x in notes_of(design) if x not in design.cautions and "keep all" not in x.lower()
    ]
    opening = f"Test {counted(sheet.plan.n, 'unit')}, by the {len(sheet.steps)} steps below."
    sections = [
        _steps_section(sheet, remarks),
        Section("How it was chosen", [" ".join(chosen), *pictures]),
    ]
    conclusion = " ".join(filter(None, [opening, sheet.precision]))
    return Page(title, conclusion, [x.removeprefix("Caution: ") for x in cautions], sections, "")


def pass_or_fail_page(test: Acceptance | Demonstration, title: str, unit: str | None) -> Page:
    """The run sheet of a test that is passed or failed, and its chance of a pass."""
    sheet = test.sheet(unit=unit)
    sections = [_steps_section(sheet, sheet.remarks)]
    if isinstance(test, Demonstration) or type(test.good) is type(test.bad):
        draw = functools.partial(designs.operating_characteristic, test)
        caption = "The chance of passing, by how good the units really are."
        sections.append(Section("Risks", [Picture.of(draw, caption)]))
    return Page(title, f"Test {counted(test.n, 'unit')}. {sheet.precision}", [], sections, "")
