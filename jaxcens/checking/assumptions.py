"""The questions that a fitted model should be asked, each with the test that answers it.

Does the family fit? Do the groups or stresses differ at all? Is one shape enough for them? Does the
regression miss any of the levels?
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.special import chdtrc

from jaxcens.checking.goodness import goodness_of_fit
from jaxcens.core.pytree import ranges_of, replaced
from jaxcens.core.reporting.report import Row, Table
from jaxcens.core.reporting.wording import counted, listed
from jaxcens.data.covariates import paths_in
from jaxcens.data.lifetest import LifeTest, has_cutoffs
from jaxcens.data.preparing import with_columns
from jaxcens.data.strata import joined, strata
from jaxcens.fitting.estimation import fit as fit_family
from jaxcens.fitting.result import Fit, check_fit
from jaxcens.lifetimes.estimands import setting_of
from jaxcens.models.builders.competing import Competing
from jaxcens.models.builders.regression import Regression, regression
from jaxcens.models.built import family_of
from jaxcens.models.columns import columns_for, covariates_read
from jaxcens.models.recipe import Family, recipe_of, time_scale_of
from jaxcens.plans.base import Plan

SIGNIFICANCE = 0.05
_MOST_LEVELS = 20
_MOST_ROWS = 4000  # of failures and censoring times, in a test that is simulated
_FEW_PER_PARAMETER = 5  # failures, below which a chi-square p-value runs clearly too small


class Check(NamedTuple):
    """A question and its test, whose figures are NaN if it could not be made."""

    question: str
    test: str
    statistic: float = math.nan
    df: int | None = None
    p_value: float = math.nan
    remark: str | None = None
    is_assumed: bool = True  # whether the fit rests on the answer being yes

    @property
    def is_rejected(self) -> bool:
        """Whether the data say no."""
        return self.p_value < SIGNIFICANCE

    def row(self) -> Row:
        """As a table shows it."""
        answer = "no" if self.is_rejected else "no sign against"
        names = "question", "test", "statistic", "df", "p_value"
        figures = {name: getattr(self, name) for name in names}
        return figures | {"answer": "not tested" if math.isnan(self.p_value) else answer}


def checks_table(checks: Sequence[Check], title: str) -> Table:
    """Some checks, with their remarks as its notes."""
    rows = [check.row() for check in checks]
    notes = [f"{x.question} {x.remark}" for x in checks if x.remark]
    notes.append(f"The answer is no at p below {SIGNIFICANCE:g}. A small test can miss a fault.")
    facts = [row | {"remark": x.remark} for row, x in zip(rows, checks, strict=True)]
    return Table(title, rows, notes, {"checks": facts})


def family_check(fit: Fit, key: Array, plan: Plan | None = None) -> Check:
    """Whether the residuals look like those of tests that are simulated under the fit."""
    check = Check("Does the family fit?", "Anderson-Darling, simulated")
    censored = np.unique(np.asarray(fit.data.times)[np.asarray(fit.data.removed) > 0])
    if int(fit.data.failures) + len(censored) > _MOST_ROWS:
        return check._replace(remark="The data are too many to simulate: judge by the plots.")
    try:
        test = goodness_of_fit(fit, key=key, plan=plan, resamples=499)
    except ValueError as refusal:
        return check._replace(remark=f"{refusal}.")
    lost = f"{counted(int(test.failed or 0), 'simulated test')} of 499 could not be fitted."
    remark = lost if int(test.failed or 0) > 25 else None
    return check._replace(
        statistic=float(test.statistic), p_value=float(test.p_value), remark=remark
    )


class _Maximum(NamedTuple):
    """The greatest log-likelihood of a model, which is NaN if it has none; and its size."""

    log_likelihood: float
    parameters: int

    @classmethod
    def of(cls, *fits: Fit) -> "_Maximum":
        """Of fits to separate rows, together."""
        total = sum(float(x.log_likelihood) if x.converged else math.nan for x in fits)
        return cls(total, sum(len(x.free) for x in fits))


def _ratio_check(
    question: str, small: _Maximum, large: _Maximum, failures: int, remark: str | None = None
) -> Check:
    check = Check(question, "likelihood ratio")
    if (df := large.parameters - small.parameters) < 1:
        return check._replace(remark=remark or "The model has a parameter for every level.")
    if math.isnan(statistic := 2 * (large.log_likelihood - small.log_likelihood)):
        return check._replace(remark="One of the two models has no estimate on these data.")
    if failures < _FEW_PER_PARAMETER * large.parameters:
        few = (
            f"With {counted(failures, 'failure')}, the p-value is only rough, and tends to be low."
        )
        remark = " ".join(filter(None, [remark, few]))
    statistic = max(statistic, 0)
    return Check(question, check.test, statistic, df, float(chdtrc(df, statistic)), remark)


@dataclasses.dataclass(frozen=True)
class Levels:
    """A test's rows at each setting of some covariates, to be fitted by one plain family."""

    family: Family
    parts: list[tuple[dict[str, object], LifeTest]]
    fixed: dict[str, float]  # parameters of that family, other than its time scale

    def _with(self, failures: int) -> list[LifeTest]:
        return [rows for _, rows in self.parts if rows.failures >= failures]

    def _without(self, failures: int) -> str:
        return listed([setting_of(at) for at, rows in self.parts if rows.failures < failures])

    @property
    def _failures(self) -> int:
        return sum(int(rows.failures) for _, rows in self.parts)

    def _fitted(self, parts: list[LifeTest], is_scaled: bool = False) -> Fit:
        """One lifetime for all these rows, or one shape with a scale for each part."""
        if not (is_scaled and len(parts) > 1):
            return fit_family(self.family, with_columns(joined(parts)), fixed=self.fixed)
        numbers = (np.full(len(x.times), float(i)) for i, x in enumerate(parts))
        pairs = zip(parts, numbers, strict=True)
        data = joined([replaced(x, cause=None, covariates={"level": own}) for x, own in pairs])
        family = regression(self.family, **{str(time_scale_of(self.family)): "category(level)"})
        return fit_family(family, data, fixed=self.fixed)

    @functools.cached_property
    def _scaled(self) -> _Maximum:
        """With a scale for each level. One with no failures adds 0, in the limit of a long life."""
        found = _Maximum.of(self._fitted(self._with(1), is_scaled=True))
        return found._replace(parameters=found.parameters + len(self.parts) - len(self._with(1)))

    def _limit_remark(self) -> str | None:
        empty = self._without(1)
        return f"Nothing failed at {empty}, whose own life is taken as endless." if empty else None

    def same_life(self, large: Fit | None = None) -> Check:
        """Whether one lifetime would do, against a fit, or else against a scale for each level."""
        pooled = _Maximum.of(self._fitted(self._with(0)))
        larger = self._scaled if large is None else _Maximum.of(large)
        remark = None if large else self._limit_remark()
        check = _ratio_check(
            "Is life the same at all levels?", pooled, larger, self._failures, remark
        )
        return check._replace(is_assumed=False)

    def common_shape(self, is_assumed: bool) -> Iterator[Check]:
        """Whether the levels that have failures enough for a shape of their own can share one."""
        if len(ranges_of(self.family)) - len(self.fixed) < 2:
            return
        question, parts = "Do the levels share a shape?", self._with(2)
        if len(parts) < 2:
            yield Check(question, "likelihood ratio", remark="It takes two levels with 2 failures.")
            return
        few = self._without(2)
        remark = f"It leaves out {few}, with under 2 failures." if few else None
        common = _Maximum.of(self._fitted(parts, is_scaled=True))
        separate = _Maximum.of(*(self._fitted([rows]) for rows in parts))
        failures = sum(int(rows.failures) for rows in parts)
        yield _ratio_check(question, common, separate, failures, remark)._replace(
            is_assumed=is_assumed
        )

    def lack_of_fit(self, fit: Fit) -> Check:
        """Whether a regression on the time scale does as well as a scale for each level."""
        question, own = "Do the terms fit every level?", _Maximum.of(fit)
        remark = self._limit_remark() if self._scaled.parameters > own.parameters else None
        return _ratio_check(question, own, self._scaled, self._failures, remark)


def _shared_by_causes(fit: Fit, recipe: Competing, shapes: tuple[str, ...]) -> Check:
    def fitted(shared: tuple[str, ...]) -> _Maximum:
        family = family_of(dataclasses.replace(recipe, shared=shared))
        return _Maximum.of(fit_family(family, columns_for(family, fit.data)))

    question, failures = "Do the causes share a shape?", int(fit.data.failures)
    check = _ratio_check(question, fitted(shapes), fitted(()), failures)
    return check._replace(is_assumed=bool(recipe.shared))


def structure_checks(fit: Fit) -> list[Check]:
    """Those that suit a regression, groups or causes built straight on one plain family."""
    kind, data = type(fit.model.template), fit.data
    recipe = recipe_of(kind)
    if not recipe or recipe.inner or len(set(recipe.families)) > 1 or fit.method != "likelihood":
        return []
    family, scale = recipe.families[0], time_scale_of(recipe.families[0])
    shapes = tuple(name for name in ranges_of(family) if name != scale)
    fixed = {name: fit.params[name] for name in fit.model.fixed}
    if scale is None or not set(fixed) <= set(shapes):
        return []
    if isinstance(recipe, Competing):
        has_choice = shapes and not fixed and len(recipe.parts) > 1 and data.cause is not None
        return [_shared_by_causes(fit, recipe, shapes)] if has_choice else []
    names = covariates_read(kind, data)
    if not names or has_cutoffs(data) or paths_in(data.covariates).keys() & names:
        return []
    if len(parts := strata(columns_for(kind, data), names, _MOST_LEVELS)) < 2:
        return []
    levels, is_common = Levels(family, parts, fixed), set(shapes) <= set(fit.params)  # type: ignore[arg-type]
    checks = [levels.same_life(fit), *levels.common_shape(is_common)]
    return checks + [levels.lack_of_fit(fit)] * (isinstance(recipe, Regression) and is_common)


def check_jobs(fit: Fit, key: Array, plan: Plan | None) -> list[Callable[[], list[Check]]]:
    """All the checks of a fit, as jobs that can run side by side."""
    check_fit(fit)
    return [lambda: [family_check(fit, key, plan)], lambda: structure_checks(fit)]
