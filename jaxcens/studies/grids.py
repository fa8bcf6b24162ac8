"""Several studies as one table: tidy, or wide as papers print it."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jaxcens.core.checks import as_names, check_choice
from jaxcens.core.pytree import Pytree
from jaxcens.core.reporting.report import Report, Row, Table, shown_rows_of
from jaxcens.plans.base import Plan
from jaxcens.plans.scheme import shorthand
from jaxcens.studies.result import BY_METHOD, Study, losses_of

_HEADINGS = {"mse": "MSE", "rmse": "RMSE", "width": "length"}
_FIGURES = ("mean", "bias", "mse", "rmse", "variance", *BY_METHOD)
_USUAL = ("bias", "mse", *BY_METHOD)


def _scheme(plan: Plan) -> str:
    """A plan without its n and m, and with its removals in shorthand."""
    text = re.sub(
        r"\[([\d, ]+)\]", lambda x: f"({shorthand(map(int, x[1].split(',')))})", repr(plan)
    )
    text = re.sub(r"(?<=\()n=\d+, (m=\d+(, )?)?|removals=", "", text)
    return re.sub(r"^(?:Progressive|TypeII|Complete)\((.*)\)$", r"\1", text)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Wide(Table):
    """A table whose headings come in ``groups``, with four digits to a figure."""

    groups: dict[str, str]

    def _split(self, heading: str) -> tuple[str, str]:
        group = self.groups.get(heading, "")
        return group, heading.removeprefix(group).strip()

    def _shown_rows(self) -> list[Row]:
        def shown(value: object) -> object:
            return f"{value:#.4g}" if isinstance(value, float) and math.isfinite(value) else value

        return [
            {k: shown(x) if k in self.groups else x for k, x in row.items()} for row in self.body
        ]


def _cells(study: Study, name: str, figures: tuple[str, ...]) -> Iterator[tuple[str, str, object]]:
    """The group, the heading and the value of each of a quantity's figures."""
    for figure in (x for x in figures if x not in BY_METHOD):
        is_mean = figure == "mean"
        value = study.truth[name] + study.bias[name] if is_mean else getattr(study, figure)[name]
        yield study.estimator, _HEADINGS.get(figure, figure), value
    wanted = [x for x in figures if x in BY_METHOD]
    for method in study.coverage if wanted else ():
        group = f"{study.estimator} {method}".strip()
        for figure in wanted + ["missing"] * bool(study.missing[method][name]):
            yield group, _HEADINGS.get(figure, figure), getattr(study, figure)[method][name]


class StudyGrid(Report, Pytree):
    """Several studies as one table: one for each lifetime, plan and estimator.

    Index it by an estimator's name for that one's study, or its grid if it has several. With named
    estimators it prints as its ``wide`` table, and otherwise as tidy rows.

    Attributes:
        studies: the studies, in order.

    >>> import jax, jaxcens as jc
    >>> methods = {"MLE": "likelihood", "MPS": "spacings"}
    >>> life, plan = jc.Exponential(1.0), jc.TypeII(20, 11)
    >>> grid = jc.study(jax.random.key(0), life, plan, 1000, estimators=methods)
    >>> grid["MPS"].bias["rate"] < grid["MLE"].bias["rate"]
    True
    """

    studies: list[Study]

    def __getitem__(self, estimator: str) -> "Study | StudyGrid":
        check_choice("estimator", estimator, dict.fromkeys(x.estimator for x in self.studies))
        own = [study for study in self.studies if study.estimator == estimator]
        return own[0] if len(own) == 1 else StudyGrid(own)

    def wide(
        self, figures: str | Iterable[str] = _USUAL, of: str | Iterable[str] | None = None
    ) -> Wide:
        """A row for each quantity and plan, and columns for each estimator and each interval.

        Where a figure leaves out some replications, a column "failed" or "missing" counts them.

        Args:
            figures: any of "mean", "bias", "mse", "rmse", "variance", "coverage" and "width".
            of: the quantities to show, by default all.
        """
        known = dict.fromkeys(name for study in self.studies for name in study.truth)
        for name in as_names(of):
            check_choice("quantity in of:", name, known)
        for figure in (figures := as_names(figures)):
            check_choice("figure", figure, _FIGURES)
        rows: dict[tuple[str, ...], Row] = {}
        groups, has_lives = dict[str, str](), len({repr(x.life) for x in self.studies}) > 1
        for name in as_names(of) or known:
            for study in (x for x in self.studies if name in x.truth):
                life, plan = repr(study.life), study.plan
                first: Row = {"quantity": name} | ({"life": life} if has_lives else {})
                first |= {"n": plan.n, "m": plan.m, "scheme": _scheme(plan)}
                row = rows.setdefault((name, life, repr(plan)), first)
                cells = [*_cells(study, name, figures)]
                if lost := study.failed + (study.undefined or {}).get(name, 0):
                    cells.append((study.estimator, "failed", lost))
                for group, heading, value in cells:
                    groups[key := f"{group} {heading}".strip()], row[key] = group, value
        keys = self._in_order(groups, list(rows.values()))
        body = [
            {k: x for k, x in row.items() if k not in groups}
            | {k: row.get(k, 0 if k.endswith(("failed", "missing")) else math.nan) for k in keys}
            for row in rows.values()
        ]
        return Wide(self._title(), body, self._losses(), {"rows": body}, groups)

    def _in_order(self, groups: dict[str, str], rows: list[Row]) -> list[str]:
        """Estimators and then intervals. Losses that share a posterior share its intervals."""
        labels = list(dict.fromkeys(study.estimator for study in self.studies))
        seen: dict[object, list[str]] = {}
        for group in dict.fromkeys([*labels, *groups.values()]):
            keys = [key for key, own in groups.items() if own == group]
            values = np.array([[row.get(key, np.nan) for key in keys] for row in rows]).tobytes()
            seen.setdefault(group if group in labels else (group.split()[-1], values), keys)
        return [key for keys in seen.values() for key in keys]

    def _losses(self) -> list[str]:
        return [
            f"{f'{x.estimator}, ' * bool(x.estimator)}n = {x.plan.n}, {_scheme(x.plan)}: {note}"
            for x in self.studies
            for note in losses_of(x)
        ]

    @property
    def _is_wide(self) -> bool:
        return any(study.estimator for study in self.studies)

    def _title(self) -> str:
        if not self._is_wide:
            return f"{len(self.studies)} studies"
        first = self.studies[0]
        life = f" of {first.life}" * all(x.life == first.life for x in self.studies)
        return f"{first.replications:,} replications{life}, with intervals at level {first.level:g}"

    def _labelled(self, rows_of: Callable[[Study], list[Row]]) -> list[Row]:
        return [
            {"family": type(x.life).__name__, "life": repr(x.life), "plan": repr(x.plan)}
            | {"n": x.plan.n, "m": x.plan.m, "failed": x.failed}
            | row
            for x in self.studies
            for row in rows_of(x)
        ]

    def _rows(self) -> list[Row]:
        return self._labelled(Study.rows)

    def _shown_rows(self) -> list[Row]:
        return shown_rows_of(self.wide()) if self._is_wide else self._labelled(shown_rows_of)

    def _notes(self) -> list[str]:
        return self._losses() if self._is_wide else []

    def to_latex(self, caption: str | None = None) -> str:
        """The wide table, for LaTeX's booktabs package."""
        return self.wide().to_latex(caption)

    def to_markdown(self) -> str:
        """The wide table, in Markdown."""
        return self.wide().to_markdown()
