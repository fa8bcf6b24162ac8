"""The one entry point for reports."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import jax
from jax import Array

from jaxcens.core.checks import as_key, as_names
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Numbers
from jaxcens.data.lifetest import in_unit
from jaxcens.fitting.result import Fit, check_fit, has_only_a_bound
from jaxcens.intervals.interval import Bounds
from jaxcens.lifetimes.families.catalog import usual_rivals
from jaxcens.models.recipe import Family, recipe_of
from jaxcens.plans.base import Plan
from jaxcens.plot.panels import View
from jaxcens.reports.of_fit import fit_page
from jaxcens.reports.page import Page
from jaxcens.reports.quantities import settings_of, suited_method

if TYPE_CHECKING:
    from jaxcens.design.acceptance import Acceptance
    from jaxcens.design.demonstration import Demonstration
    from jaxcens.design.result import Design

_RESAMPLES = 1999  # for each of a dozen intervals


def _call(subject: str, options: Mapping[str, object]) -> str:
    """The Python that makes a report, with the arguments that were given."""

    def text(name: str, value: object) -> str:
        if name == "key":
            return f"<key {jax.random.key_data(as_key(value)).tolist()}>"
        return f"[{', '.join(x.__name__ for x in value)}]" if name == "rivals" else repr(value)  # type: ignore[attr-defined]

    given = (f"{name}={text(name, x)}" for name, x in options.items() if x is not None)
    return f"jaxcens.report({', '.join([subject, *given])})"


def report(
    source: "Fit | Design | Demonstration | Acceptance",
    *,
    title: str | None = None,
    unit: str | None = None,
    level: float = 0.95,
    side: str = "both",
    p: Numbers | None = None,
    times: Numbers | None = None,
    at: Mapping[str, object] | None = None,
    without: str | Iterable[str] | None = None,
    method: str | None = None,
    rivals: Iterable[Family] | None = None,
    plan: Plan | None = None,
    key: Array | None = None,
) -> Page:
    """Report a fit or a design as one HTML page, for someone who has no Python.

    A fit's page has a conclusion, every caution, B-lives and the mean life with their bounds, the
    model and its checks, plots, and what was read. A design's has its run sheet, and takes only
    ``title``, ``unit``, ``level`` and ``key``.

    Args:
        source: a fit; or a design, a demonstration or an acceptance test.
        title: the page's heading.
        unit: that of the times, by default the one in the data's heading.
        level: the confidence of every bound and band.
        side: "lower" or "upper" for one-sided bounds.
        p: the fractions failed whose lives are given. By default they are 0.01, 0.1 and 0.5, or
            0.1 alone if there are several settings.
        times: ages at which to give the reliability.
        at: the use condition. By default lives are given at each setting in the data.
        without: causes of failure: each life is also given with those designed out.
        method: that of the bounds, as for ``interval``. By default it is "calibrated" below 15
            failures for each parameter, "profile" below 100, and "log" from there.
        rivals: families to rank the fit among. A plain family has some usual ones by default.
        plan: the plan that gave the data. By default the data stand in for it.
        key: a random key, by default a fixed one. Given one, a design's precision is simulated.

    Returns:
        A ``Page``, whose ``save`` writes it to a file.

    Raises:
        ValueError: if the fit has not converged, or an argument does not suit the source.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Exponential, jc.datasets.ball_bearings())
    >>> page = jc.report(fit, unit="million turns", side="lower", method="exact", rivals=[])
    >>> print(page.conclusion[:73])
    10% of units are expected to fail by 7.61 million turns, the B10 life. Wi
    """
    rivals = None if rivals is None else list(rivals)
    for_fits: dict[str, object] = {
        "p": p,
        "times": times,
        "at": at,
        "without": without,
        "method": method,
    }
    for_fits |= {"rivals": rivals, "plan": plan, "side": None if side == "both" else side}
    options = {"unit": unit, "level": level, "key": key} | for_fits
    if not isinstance(source, Fit):
        if stray := [name for name, value in for_fits.items() if value is not None]:
            raise ValueError(f"{stray[0]} is for the report of a fit")
        page = _of_design(source, title or "Plan of a life test", unit, level, key)
        return dataclasses.replace(page, command=_call("design", options))

    if not has_only_a_bound(source):
        check_fit(source)
    fit, family = replaced(source, data=in_unit(source.data, unit)), type(source.model.template)
    if p is None:
        p = (0.01, 0.1, 0.5) if len(settings_of(fit, at or {})) == 1 else 0.1
    if rivals is None:
        rivals = [] if recipe_of(family) else usual_rivals(fit.data.signed)
    method = method or suited_method(fit)
    bounds = Bounds(
        method, level, side, plan, jax.random.key(0) if key is None else key, _RESAMPLES
    )
    view = View.of(fit, bounds, at, p, () if times is None else times)
    page = fit_page(view, as_names(without), rivals, title or "Report of a life test")
    held = {name: float(fit.params[name]) for name in fit.model.fixed}
    arguments = [family.__name__, "data", *[f"fixed={held}"] * bool(held)]
    arguments += [f"method={fit.method!r}"] * (fit.method != "likelihood")
    return dataclasses.replace(page, command=_call(f"jaxcens.fit({', '.join(arguments)})", options))


def _of_design(
    source: object, title: str, unit: str | None, level: float, key: Array | None
) -> Page:
    """The designs are imported only here, since a fit's report would wait a second for them."""
    from jaxcens.design.acceptance import Acceptance
    from jaxcens.design.demonstration import Demonstration
    from jaxcens.design.result import Design
    from jaxcens.reports.of_design import design_page, pass_or_fail_page

    if isinstance(source, Design):
        return design_page(source, title, unit, level, key)
    if isinstance(source, Acceptance | Demonstration):
        return pass_or_fail_page(source, title, unit)
    raise ValueError(f"source must be a fit or a design, got {type(source).__name__}")
