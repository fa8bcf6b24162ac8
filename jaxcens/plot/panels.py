"""A plot of a fit in two steps: the quantities that its bands need, and then the drawing.

So a table and several plots can have all their intervals from one simulation.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from jaxcens.core.checks import as_numbers, check_probability
from jaxcens.core.reporting.interval import Interval
from jaxcens.core.reporting.wording import percent, sided
from jaxcens.core.types import Numbers, Tree
from jaxcens.data.lifetest import LifeTest, has_cutoffs
from jaxcens.data.strata import strata
from jaxcens.fitting.result import Fit, check_fit, has_only_a_bound
from jaxcens.intervals.interval import Bounds
from jaxcens.lifetimes.estimands import Of, Quantile, setting_of
from jaxcens.models.columns import covariates_of
from jaxcens.plot.axes import literal, time_span

At = Mapping[str, object] | None
POINTS = 200  # of a curve
MOST_CURVES = 8
_MOST_BANDS = 3
_FEW_NODES = 6  # of a band whose every point takes a search or a simulation


class Panel(NamedTuple):
    """``draw`` takes the axes, and an interval for each of the quantities that are ``wanted``."""

    wanted: list[Of]
    draw: Callable[[Axes | None, list[Interval]], Axes]


class Curve(NamedTuple):
    """A setting of the covariates, with its rows of the data if it has any."""

    setting: dict[str, object]
    rows: LifeTest | None
    has_band: bool


@dataclasses.dataclass(frozen=True)
class View:
    """What a plot is to show of a fit: how its bands are made, and what its range must reach."""

    fit: Fit
    bounds: Bounds
    at: dict[str, Tree]
    p: tuple[float, ...]
    times: tuple[float, ...]
    has_bands: bool = True

    @classmethod
    def of(cls, fit: Fit, bounds: Bounds, at: At, p: Numbers = (), times: Numbers = ()) -> "View":
        """Check a user's arguments."""
        if not has_only_a_bound(fit):
            check_fit(fit)
        chances, ages = (as_numbers(*x).ravel().tolist() for x in (("p", p), ("times", times)))
        check_probability("p", np.array(chances))
        if not np.isfinite(ages).all():
            raise ValueError(f"times must be finite, got {ages}")
        return cls(fit, bounds, dict(at or {}), tuple(chances), tuple(ages))

    def drawn(self, panel: Panel, ax: Axes | None) -> Axes:
        """Draw a panel by itself."""
        spans = self.bounds.to_draw(self.fit, panel.wanted) if panel.wanted else []
        return panel.draw(ax, spans)

    def curves(self) -> list[Curve]:
        """The settings of the data if they are few, and ``at``. Of many, only that has a band."""
        data = self.fit.data
        found: Tree = strata(data, covariates_of(type(self.fit.model.template)), MOST_CURVES)
        if has_cutoffs(data):  # whose rows do not show what share of all units had failed
            found = [(setting, None) for setting, _ in found]
        if not (found or self.at):
            raise ValueError(
                f"the data have more than {MOST_CURVES} settings of the covariates: choose one "
                "with at, or see them all with plot.residuals"
            )
        if self.at and all(self.at != setting for setting, _ in found):
            found.append((self.at, None))
        is_few = len(found) <= _MOST_BANDS
        return [Curve(x, rows, self.has_bands and (is_few or x == self.at)) for x, rows in found]

    def focus(self) -> list[dict[str, object]]:
        """Where ``p`` and ``times`` are asked about: ``at``, or else at all that are drawn."""
        return [self.at] if self.at else [curve.setting for curve in self.curves()]

    def reach(self) -> np.ndarray:
        """The times that were asked for, and those at which the fractions ``p`` have failed."""
        chances = np.array(self.p if self.fit.converged else ())
        settings = self.focus() if len(chances) else []
        ages = np.concatenate([self.times, *(Quantile(chances, x)(self.life) for x in settings)])
        return ages[np.isfinite(ages)]

    def span(self) -> tuple[float, float]:
        """The ends of an axis of time that holds the test, and all that was asked for."""
        (first, last), ages = time_span(self.fit.data), self.reach()
        margin = 0.05 * (max(last, *ages, first) - min(first, *ages, last))
        first = min([first, *(ages - margin)]) if self.fit.data.signed else first
        return first, max([last, *(ages + margin)])

    @property
    def life(self) -> Tree:
        """The fitted lifetime."""
        return self.fit.distribution

    def nodes(self, grid: np.ndarray, asked: Sequence[float] = (), power: int = 1) -> np.ndarray:
        """Where to compute a band: all of a grid, or if that is slow a few of it, and as asked.

        A ``power`` above 1 crowds the few toward the start.
        """
        if self.bounds.method not in ("log", "wald"):
            places = np.linspace(0, 1, _FEW_NODES) ** power * (len(grid) - 1)
            taken = np.argmin(abs(np.subtract.outer(asked, grid)), -1)
            room = abs(np.subtract.outer(places, taken)).min(1, initial=len(grid))
            is_kept = (room > len(grid) / _FEW_NODES / 2) | np.isin(places, places[[0, -1]])
            grid = grid[places[is_kept].round().astype(int)]
        return np.unique(np.r_[grid, [x for x in asked if grid.min() < x < grid.max()]])

    def name(self, setting: At, spans: Sequence[Interval]) -> str:
        """A curve's label. Where it is the only one, that also says what its band is."""
        if setting:
            return literal(setting_of(setting))
        family = type(self.life).__name__.partition("(")[0]
        return literal(", ".join(filter(None, [family, band_in_words(spans)])))


def band_in_words(spans: Sequence[Interval]) -> str:
    """As in "90% calibrated lower bound"; or nothing, if there is no band."""
    if not spans or spans[0].method == "none":
        return ""
    kind = sided("band", spans[0].side)
    return f"{percent(float(spans[0].level))} {spans[0].method} {kind}"


class Scale(NamedTuple):
    """A map onto a scale on which a band is nearly straight, and the way back."""

    there: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]

    def grid(self, reach: np.ndarray, count: int = POINTS, margin: float = 0) -> np.ndarray:
        """Points that are even on this scale, over some values and a share more on each side."""
        x = self.there(reach)
        extra = margin * (np.ptp(x) or 1)
        return self.back(np.linspace(x.min() - extra, x.max() + extra, count))


PLAIN, LOG = Scale(np.asarray, np.asarray), Scale(np.log, np.exp)
FAILED = Scale(lambda p: np.log(-np.log1p(-p)), lambda y: -np.expm1(-np.exp(y)))
SURVIVING = Scale(lambda s: np.log(-np.log(s)), lambda y: np.exp(-np.exp(y)))


def time_scale(data: LifeTest) -> Scale:
    """That of the times, for a family on these data's axis."""
    return PLAIN if data.signed else LOG


def band_edges(
    span: Interval, nodes: np.ndarray, along: Scale, across: Scale
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Many points along a band that is known at some nodes, and its two edges at each.

    A one-sided band runs from its bound to the estimate. Where an end is missing it has a gap.
    """
    edges = [np.asarray(span.lower), np.asarray(span.upper)]
    if span.side != "both" and not np.isnan(span.estimate).all():
        edges[span.side == "lower"] = np.asarray(span.estimate)
    if not 2 < len(nodes) < POINTS // 4:
        return nodes, edges[0], edges[1]
    from scipy.interpolate import PchipInterpolator  # which takes half a second

    with np.errstate(all="ignore"):
        x = along.there(nodes)
        fine = np.interp(np.arange(8 * len(x) - 7) / 8, np.arange(len(x)), x)

        def filled(edge: np.ndarray) -> np.ndarray:
            y, straight = across.there(edge), np.interp(fine, x, edge)
            if (is_known := np.isfinite(y)).sum() < 2:
                return straight
            curved = across.back(PchipInterpolator(x[is_known], y[is_known])(fine))
            return np.where(np.interp(fine, x, is_known) == 1, curved, straight)

        return along.back(fine), filled(edges[0]), filled(edges[1])


def shade(ax: Axes, edges: Sequence[np.ndarray], color: ColorType, sideways: bool = False) -> None:
    """Draw a band from ``band_edges``, whose first array is on the x axis unless ``sideways``."""
    fill = ax.fill_betweenx if sideways else ax.fill_between
    fill(edges[0], edges[1], edges[2], color=color, alpha=0.18, linewidth=0)
