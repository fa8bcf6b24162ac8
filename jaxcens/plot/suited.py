"""Which plots suit a fit, and their bands together with a table's intervals."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

from matplotlib.axes import Axes

from jaxcens.core.reporting.interval import Interval
from jaxcens.data.covariates import paths_in
from jaxcens.data.strata import strata
from jaxcens.fitting.result import has_only_a_bound
from jaxcens.lifetimes.estimands import Of
from jaxcens.models.columns import causes_of, covariates_read
from jaxcens.plot.fits import hazard_panel, survival_panel
from jaxcens.plot.models import incidence_panel, life_stress_panel, residuals, stresses_of
from jaxcens.plot.panels import MOST_CURVES, Panel, View
from jaxcens.plot.paper import probability_panel

Draw = Callable[[Axes], object]


def suited_panels(view: View) -> dict[str, Panel]:
    """The plots for a fit, by their functions' names. ``view.at`` need not set every covariate."""
    fit, use = view.fit, view.at
    read = covariates_read(type(fit.model.template), fit.data)
    is_set = all(name in use for name in read)
    whole = view if is_set else dataclasses.replace(view, at={})
    has_curves = is_set or strata(fit.data, read, MOST_CURVES)
    if has_only_a_bound(fit):
        return {"survival": survival_panel(whole)} if has_curves else {}
    panels = {"probability": probability_panel(whole)} if has_curves else {}
    stress = next((x for x in stresses_of(fit) if set(read) <= {x, *use}), None)
    if stress and stress not in paths_in(use):
        lines = dataclasses.replace(view, p=tuple(sorted({*(view.p[:2] or [0.1]), 0.5})))
        panels["life_stress"] = life_stress_panel(lines, stress)
    elif has_curves:
        panels = {"survival": survival_panel(whole)} | panels
    if causes_of(type(fit.model.template)) and is_set:
        panels["incidence"] = incidence_panel(whole)
    elif not read:
        panels["hazard"] = hazard_panel(whole)
    if read and fit.data.cutoff is None:
        panels["residuals"] = Panel([], lambda ax, _: residuals(fit, ax))
    return panels


def with_table(
    view: View, wanted: Sequence[Of], panels: Sequence[Panel]
) -> tuple[list[Interval], list[Draw]]:
    """The intervals of a table, and some panels ready to be drawn, all from one simulation."""
    every = [*wanted, *(of for panel in panels for of in panel.wanted)]
    spans = iter(view.bounds.of(view.fit, every, warned=len(wanted)))
    table = [next(spans) for _ in wanted]

    def drawn(panel: Panel, own: list[Interval], ax: Axes) -> Axes:
        return panel.draw(ax, own)

    return table, [functools.partial(drawn, x, [next(spans) for _ in x.wanted]) for x in panels]
