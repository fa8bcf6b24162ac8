"""The page that reports a fit."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np
from jax import Array

from jaxcens.checking.assumptions import Check, check_jobs, checks_table
from jaxcens.checking.ranking import Ranking, compare
from jaxcens.core.parallel import in_threads
from jaxcens.core.pytree import replaced
from jaxcens.core.reporting.interval import Interval
from jaxcens.core.reporting.report import Row, notes_of, title_of
from jaxcens.core.reporting.wording import figure, listed, percent
from jaxcens.core.traced_functions import is_built_in
from jaxcens.data.lifetest import LifeTest, unit_of
from jaxcens.data.requirements import warn_of_pooling
from jaxcens.data.strata import strata
from jaxcens.fitting.result import Fit, has_only_a_bound
from jaxcens.lifetimes.estimands import Incidence, Mean, Of, Quantile, setting_of
from jaxcens.lifetimes.hooks import hooks_of
from jaxcens.models.columns import columns_for, columns_read, covariates_read
from jaxcens.models.measures import AccelerationFactor
from jaxcens.models.recipe import Family
from jaxcens.plot.panels import Panel, View
from jaxcens.plot.suited import Draw, suited_panels, with_table
from jaxcens.reports.fit_cautions import Answers, cautions_of, conclusion_of, condensed
from jaxcens.reports.page import Grid, Page, Picture, Section
from jaxcens.reports.quantities import DesignedOut, lives_asked, meaning_of

_MOST_ROWS = 40  # of the data, to be listed
_CAPTIONS = {
    "probability": "Probability plot. Points that follow their line show a good fit.",
    "survival": "The share still working, by age. The steps assume no model.",
    "life_stress": "Life against stress, with the times at which units failed or were withdrawn.",
    "residuals": "Residuals. Under a right model the points follow the diagonal.",
}
_BY_LOG = "The bounds marked log assume more failures than there are, and may be too narrow."
_METHODS = {
    "calibrated": "They come from the likelihood ratio, with its threshold found by simulating "
    "this test, so that they suit a small sample.",
    "profile": "They come from the likelihood ratio.",
    "log": "They come from the standard errors, on a scale where each quantity is unbounded.",
    "weibayes": "They are the values past which a test with no failure would be unlikely.",
}


def _is_costly(fit: Fit, of: Of) -> bool:
    """Whether to profile or to simulate a quantity would add minutes, as a quadrature does."""
    inner, causes = (of.of, of.causes) if isinstance(of, DesignedOut) else (of, ())
    if not isinstance(inner, Mean):
        return isinstance(of, Incidence | AccelerationFactor)
    life: Any = fit.model.template.at(**(inner.at or {}))
    return "mean" not in hooks_of(type(life.without(*causes) if causes else life)).written


def _panels(view: View) -> dict[str, Panel]:
    """The plots, in the order of their captions. Only the first has bands, which take time."""
    banded, bare = suited_panels(view), suited_panels(dataclasses.replace(view, has_bands=False))
    names = [name for name in _CAPTIONS if name in banded]
    return {name: (bare if i else banded)[name] for i, name in enumerate(names)}


def _answers(view: View, asked: Sequence[Of]) -> tuple[Answers, dict[str, Draw]]:
    """An interval for each parameter and each quantity, and the plots with their bands."""
    fit, bounds, panels = view.fit, view.bounds, _panels(view)
    can_spare = bounds.method in ("calibrated", "profile") and not has_only_a_bound(fit)
    apart = [of for of in asked if can_spare and _is_costly(fit, of)]
    joint = [*fit.free, *(of for of in asked if of not in apart)]
    spans, drawn = with_table(view, joint, list(panels.values()))
    for span in dataclasses.replace(bounds, method="log").of(fit, apart) if apart else []:
        spans.append(replaced(span, caution=span.caution and _BY_LOG))
    found, order = zip([*joint, *apart], spans, strict=True), [*fit.free, *asked]
    return sorted(found, key=lambda x: order.index(x[0])), dict(zip(panels, drawn, strict=True))


def _ranking(fit: Fit, rivals: Sequence[Family]) -> Ranking | None:
    """The fit among other families, if its likelihood can be set beside theirs."""
    own = type(fit.model.template)
    others = [x for x in rivals if x.__name__ != own.__name__]
    if not others or fit.method != "likelihood" or has_only_a_bound(fit):
        return None
    ranking = compare(columns_for(own, fit.data), others)
    fits = sorted((ranking.fits | {own.__name__: fit}).items(), key=lambda x: float(x[1].aic))
    return replaced(ranking, fits=dict(fits))


def _bounds_of(span: Interval) -> Row:
    ends = {"lower": span.lower, "upper": span.upper}
    level = percent(float(span.level))
    shown = {f"{level} {k}": float(x) for k, x in ends.items() if span.side in ("both", k)}
    return {"estimate": None if span.method == "weibayes" else float(span.estimate)} | shown


def _lives_section(fit: Fit, answers: Answers) -> Iterator[Section]:
    family, rows, method = type(fit.model.template), [], answers[0][1].method
    for of, span in answers[len(fit.free) :]:
        inner: Any = of.of if isinstance(of, DesignedOut) else of
        unit = unit_of(fit.data) if isinstance(inner, Quantile | Mean) else None
        row = {"quantity": meaning_of(of, family), "at": setting_of(inner.at or {}) or None}
        rows.append(row | _bounds_of(span) | {"unit": unit})
        rows[-1]["method"] = None if span.method == method else span.method
    notes = [
        f"The bounds are by the {method} method. {_METHODS.get(method, '')}",
        answers[0][1].note,
    ]
    if any(isinstance(of, DesignedOut) for of, _ in answers):
        notes.append("A life without a mode takes the other modes to be independent of it.")
    if any(isinstance(of, AccelerationFactor) for of, _ in answers):
        notes.append("An acceleration factor is how many times as long units last in use.")
    if rows:
        yield Section("Life", [Grid.of(rows, 3), *filter(None, notes)])


def _model_section(fit: Fit, answers: Answers) -> Section:
    family, spans = type(fit.model.template), dict(answers[: len(fit.free)])
    rows = [
        {"parameter": name, "meaning": meaning_of(name, family)}
        | (
            _bounds_of(spans[name])
            if name in spans
            else {"estimate": float(value), "held": "fixed"}
        )
        for name, value in fit.params.items()
    ]
    text = f"{family.__name__}, by {fit.model.objective.in_words}."
    if not has_only_a_bound(fit):
        text += (
            f" The log-likelihood is {float(fit.log_likelihood):.2f}, and AIC {float(fit.aic):.2f}."
        )
    return Section("Model", [text, Grid.of(rows), *filter(None, [fit.model.objective.note])])


def _checks_section(checks: Sequence[Check], ranking: Ranking | None) -> Iterator[Section]:
    if not checks:
        return
    table = checks_table(checks, "")
    rows = [{name.replace("_", "-"): x for name, x in row.items()} for row in table.rows()]
    parts: list[str | Grid] = [Grid.of(rows, 3), *table.notes]
    if ranking:
        rows = [
            {"family": row["family"], "parameters": row.get("parameters")}
            | {"AIC above the best": round(row.get("delta_aic", math.nan), 1)}
            for row in ranking.rows()
        ]
        parts += [
            Grid.of(rows),
            "Families within 2 of the best fit about as well.",
            *notes_of(ranking),
        ]
    yield Section("Checks", parts)


def _counts(data: LifeTest) -> Row:
    return {"units": int(data.n), "failed": int(data.failures), "withdrawn": int(data.withdrawn)}


def _listing(data: LifeTest) -> list[Row]:
    """The rows of the data, with those that differ only in their counts added together."""
    totals: dict[tuple[object, ...], Row] = {}
    for row in data.rows():
        counts = {"failed": row.pop("failed"), "withdrawn": row.pop("removed")}
        total = totals.setdefault(tuple(map(repr, row.values())), row | dict.fromkeys(counts, 0))
        total |= {name: total[name] + count for name, count in counts.items()}
    return list(totals.values())


def _data_section(fit: Fit) -> Section:
    data, times = fit.data, np.asarray(fit.data.times)
    parts: list[str | Grid] = [f"{title_of(data)}. " + " ".join(notes_of(data))]
    if data.cause is not None:
        names = [*map(str, data.cause.names), "an unknown mode"]
        counts = np.bincount(np.asarray(data.cause.codes) % len(names), data.failed, len(names))
        each = [f"{n:,.0f} from {name}" for n, name in zip(counts, names, strict=True) if n]
        parts += [f"Failures: {listed(each)}."] * bool(each)
    read = covariates_read(type(fit.model.template), data)
    if read and (levels := strata(data, read, _MOST_ROWS)):
        parts.append(Grid.of([{"at": setting_of(at)} | _counts(own) for at, own in levels]))
    if len(np.unique(times)) <= _MOST_ROWS and len(rows := _listing(data)) <= _MOST_ROWS:
        return Section("What was read", [*parts, Grid.of(rows, 10)])
    span = f"from {figure(times.min())} to {figure(times.max())}"
    return Section("What was read", [*parts, f"The {len(times):,} rows have times {span}."])


def fit_page(view: View, without: Sequence[str], rivals: Sequence[Family], title: str) -> Page:
    """Compute all that the report of a fit has, side by side where that is safe."""
    fit, family = view.fit, type(view.fit.model.template)
    asked = list(lives_asked(fit, view.at, view.p, view.times, True, without).values())
    jobs: list[Callable[[], Any]] = [lambda: _answers(view, asked), lambda: _ranking(fit, rivals)]
    if not has_only_a_bound(fit):
        jobs += check_jobs(fit, cast(Array, view.bounds.key), view.bounds.plan)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        warn_of_pooling(fit.data, *columns_read(family))
        # A user's own code stays on the user's thread.
        is_ours = is_built_in(family) and not fit.model.objective.users_functions
        done = in_threads(lambda job: job(), jobs) if is_ours else [job() for job in jobs]
        (answers, drawn), ranking, *found = done
        pictures = [Picture.of(draw, _CAPTIONS[name]) for name, draw in drawn.items()]
    checks = [check for some in found for check in some]
    warned = (str(x.message) for x in raised if x.category is UserWarning)
    cautions = condensed([*warned, *cautions_of(fit, answers, view.at, checks, ranking)])
    sections = [
        *_lives_section(fit, answers),
        _model_section(fit, answers),
        *([Section("Plots", pictures)] if pictures else []),
        *_checks_section(checks, ranking),
        _data_section(fit),
    ]
    return Page(title, conclusion_of(fit, answers, checks), cautions, sections, "")
