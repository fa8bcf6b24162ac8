"""Groups side by side: whether they differ, and how many times as long each lasts as the first."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.checking.assumptions import Check, Levels
from jaxcens.checking.log_rank import log_rank
from jaxcens.core.pytree import ranges_of, replaced
from jaxcens.core.reporting.report import Row, Table, format_cell
from jaxcens.core.reporting.wording import b_life, figure, listed, percent, sided
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest, has_cutoffs, has_intervals, in_unit, unit_of
from jaxcens.data.requirements import warn_of_pooling
from jaxcens.data.strata import joined, known_strata
from jaxcens.fitting.estimation import check_failures, fit
from jaxcens.fitting.result import Fit
from jaxcens.intervals.interval import Bounds
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.estimands import Quantile
from jaxcens.models.builders.groups import groups
from jaxcens.models.columns import columns_for
from jaxcens.models.recipe import Family, time_scale_of
from jaxcens.reports.quantities import suited_method

if TYPE_CHECKING:
    from jaxcens.plot.suited import Draw

_MOST_GROUPS = 20
_RESAMPLES = 3999


@dataclasses.dataclass(frozen=True)
class _Contrasts:
    """[group, chance]: the later groups' quantiles over the first's; or if signed, less it."""

    by: str
    labels: Sequence[object]
    chances: np.ndarray
    is_signed: bool

    def __call__(self, life: Lifetime) -> Array:
        first, *others = (Quantile(self.chances, {self.by: x})(life) for x in self.labels)
        return jnp.stack([x - first if self.is_signed else x / first for x in others])

    @property
    def kind(self) -> str:
        return "difference" if self.is_signed else "ratio"

    @property
    def __name__(self) -> str:
        return f"the {self.kind} of lives"


def _verdict(check: Check) -> str:
    row = check.row()
    figures = f" ({check.test}, p = {figure(check.p_value, 2)})" * (row["answer"] != "not tested")
    return " ".join(
        filter(None, [check.question, f"{row['answer'].capitalize()}{figures}.", check.remark])
    )


@dataclasses.dataclass(frozen=True)
class GroupComparison:
    """A test's groups, and a fit to those that have failures, if two do."""

    data: LifeTest
    by: str
    levels: Levels
    fit: Fit | None
    own_shapes: bool

    @classmethod
    def of(cls, family: Family, data: LifeTest, by: str, own_shapes: bool) -> "GroupComparison":
        """Unless they have their ``own_shapes``, the groups differ only in their time scale."""
        check_failures(data)
        if len(labels := [label for label, _ in known_strata(data, by, _MOST_GROUPS)]) < 2:
            raise ValueError(f"every unit has the same {by}, so there are no groups to compare")
        warn_of_pooling(data, covariates=[by])
        own = columns_for(groups(dict.fromkeys(labels, family), by=by), data)
        parts = dict(known_strata(own, by, _MOST_GROUPS))
        levels = Levels(family, [({by: label}, rows) for label, rows in parts.items()], {})
        if len(failing := {label: rows for label, rows in parts.items() if rows.failures}) < 2:
            return cls(data, by, levels, None, own_shapes)
        shared = [x for x in ranges_of(family) if x != time_scale_of(family) and not own_shapes]
        built = groups(dict.fromkeys(failing, family), shared=shared, by=by)
        found = fit(built, joined(list(failing.values())))
        if not found.converged:
            raise ValueError(f"the fit of the groups did not converge, {found.status}")
        found = replaced(found, data=in_unit(found.data, unit_of(data)))
        return cls(data, by, levels, found, own_shapes)

    @property
    def name(self) -> str:
        """The model, in words."""
        has_shape = len(ranges_of(self.levels.family)) > 1
        shape = ", a shape for each group" if self.own_shapes else ", one shape for all groups"
        return self.levels.family.__name__ + shape * has_shape

    def bounds(self, method: str | None, level: float, side: str, key: Array) -> Bounds:
        """By a method that suits the failures, unless one is named."""
        method = method or (suited_method(self.fit) if self.fit else "none")
        return Bounds(method, level, side, None, key, _RESAMPLES)

    def checks(self) -> list[Check]:
        """Whether the groups differ, by ranks and by likelihood; and whether their shapes do."""
        is_whole = self.fit and all(rows.failures for _, rows in self.levels.parts)
        checks = [self.levels.same_life(self.fit if is_whole else None)]
        if not (has_intervals(self.data) or has_cutoffs(self.data)):
            test = log_rank(self.data, self.by)
            figures = float(test.statistic), test.df, float(test.p_value), test.caution
            checks.insert(0, Check(checks[0].question, "log-rank", *figures, is_assumed=False))
        return [*checks, *self.levels.common_shape(not self.own_shapes)]

    def _lives(self, chances: Sequence[float], bounds: Bounds) -> tuple[dict[Tree, Row], list[str]]:
        """By group and chance, a B-life and how it compares with the first group's; and notes."""
        if self.fit is None:
            return {}, []
        labels = [at[self.by] for at, rows in self.levels.parts if rows.failures]
        of = _Contrasts(self.by, labels, np.array(chances), self.fit.data.signed)
        (span,), found = bounds.of(self.fit, [of]), {}
        ends = {of.kind: span.estimate, "lower": span.lower, "upper": span.upper}
        for (i, label), (j, p) in itertools.product(enumerate(labels), enumerate(chances)):
            row: Row = {"estimate": Quantile(p, {self.by: label})(self.fit.distribution)}
            found[label, p] = row | {k: np.asarray(x)[i - 1, j] for k, x in ends.items() if i}
        note = f"The {of.kind} is to the life of {format_cell(labels[0])}."
        note += " With one shape, it is the same at every B-life." * (not self.own_shapes)
        return found, list(filter(None, [note, span.caution]))

    def table(self, chances: Sequence[float], bounds: Bounds) -> Table:
        """Each group's B-lives and their ratios to the first group's, with the tests below."""
        parts = [(at[self.by], rows) for at, rows in self.levels.parts]
        checks, (found, notes) = self.checks(), self._lives(chances, bounds)
        if empty := [format_cell(label) for label, rows in parts if not rows.failures]:
            notes.append(f"Nothing failed in {listed(empty)}, so there is no estimate for it.")
        rows: list[Row] = [
            {"group": label, "units": own.n, "failed": own.failures, "life": b_life(p)}
            | found.get((label, p), {})
            for label, own in parts
            for p in chances
        ]
        spanned = sided("intervals", bounds.side)
        spanned = f", with {percent(float(bounds.level))} {bounds.method} {spanned}" * bool(found)
        facts = {"model": self.name, "groups": rows, "checks": [x.row() for x in checks]}
        return Table(self.name + spanned, rows, [*map(_verdict, checks), *notes], facts)

    def pictures(self, chances: Sequence[float]) -> list["Draw"]:
        """The groups on probability paper, with no bands: the table's intervals are of ratios."""
        from jaxcens.plot.panels import MOST_CURVES, View
        from jaxcens.plot.paper import probability_panel

        if self.fit is None or len(self.levels.parts) > MOST_CURVES:
            raise ValueError(f"a plot needs from 2 to {MOST_CURVES} groups that have failures")
        view = dataclasses.replace(View.of(self.fit, Bounds(), None, chances), has_bands=False)
        return [functools.partial(view.drawn, probability_panel(view))]
