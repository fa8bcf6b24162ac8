"""Joint confidence regions for several parameters, by the likelihood ratio."""

import warnings
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.checks import as_array, check_choice, check_probability, is_traced, whole_number
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree, ranges_of, replaced, unchecked, with_values
from jaxcens.core.reporting.report import Report, Row, format_cell, rows_of
from jaxcens.core.types import Numbers, Scalar
from jaxcens.data.rows import Rows
from jaxcens.fitting.batch import fit_each
from jaxcens.fitting.model import Model
from jaxcens.fitting.plan_checks import check_replay
from jaxcens.fitting.replay import masked_share, order_quantile, refit
from jaxcens.fitting.result import Fit, check_fit, with_padding
from jaxcens.intervals.cautions import few_failures, simulation_doubt
from jaxcens.intervals.interval import default_resamples
from jaxcens.intervals.profile import profile_ends
from jaxcens.intervals.targets import find_targets
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.families.gamma import Gamma
from jaxcens.models.location_scale import is_location_scale
from jaxcens.numerics.search.minimize import Minimizer, StatusCode
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import PaddedPlan


class Region(Report, Pytree):
    """The result of ``region``: the values of some parameters whose deviance is within a threshold.

    The deviance is twice the fall in log-likelihood, with any other parameters at their best. It
    prints each parameter's range over the region. ``plot.region`` draws it.

    Attributes:
        names: the parameters.
        threshold: the greatest deviance in the region.
        level: the confidence.
        method: "calibrated" or "profile".
        failed: how many resamples could not be fitted.
        caution: why it may not cover what it says, if there is a reason.
        note: how the test was replayed, if no plan was given.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Weibull, jc.datasets.insulating_fluid())
    >>> print(f"{jc.region(fit, method='profile').threshold:.3f}")
    5.991
    """

    fit: Fit
    _held: Model  # with the named parameters fixed
    names: tuple[str, ...] = static()
    threshold: Array
    level: Scalar
    method: str = static()
    failed: Array | None = None
    caution: str | None = static(default=None)
    note: str | None = static(default=None)

    def deviance(self, life: Lifetime | Mapping[str, Numbers]) -> Array:
        """The deviance at a lifetime's values of the parameters, or a dict's. They broadcast."""
        family = type(self.fit.model.template)
        params = life.params if isinstance(life, family) else life
        if not isinstance(params, Mapping) or not set(self.names) <= set(params):
            raise ValueError(
                f"life must be a {family.__name__}, or a dict with {' and '.join(self.names)}"
            )
        return _deviance(self.fit, self._held, {k: as_array(params[k]) for k in self.names})

    def contains(self, life: Lifetime | Mapping[str, Numbers]) -> Array:
        """Whether a lifetime's values of the parameters, or a dict's, are in the region."""
        return self.deviance(life) <= self.threshold

    @property
    def ranges(self) -> dict[str, tuple[Array, Array]]:
        """The least and the greatest value of each parameter in the region."""
        targets = find_targets(self.names, self.fit.distribution, self.fit.model, True)
        ends = profile_ends(self.fit, targets, jnp.sqrt(self.threshold)).values
        return {name: (ends[0, i], ends[1, i]) for i, name in enumerate(self.names)}

    def _title(self) -> str:
        return f"{self.method} {100 * self.level:g}% joint region for {' and '.join(self.names)}"

    def _rows(self) -> list[Row]:
        return [
            row
            for name, (low, high) in self.ranges.items()
            for row in rows_of(parameter=name, estimate=self.fit.params[name], least=low, most=high)
        ]

    def _notes(self) -> list[str]:
        limit = (
            f"It holds the values with a deviance of at most {format_cell(float(self.threshold))}."
        )
        return [text for text in (limit, self.note, self.caution) if text]

    def _facts(self) -> Row:
        names = "names", "threshold", "level", "method", "failed", "ranges", "caution", "note"
        return {name: getattr(self, name) for name in names}


@jit
def _deviance(fit: Fit, held: Model, values: dict[str, Array]) -> Array:
    rows, columns = Rows.of(fit.data), jnp.broadcast_arrays(*values.values())
    limits = fit.model.limits_under(fit.data)

    def least(point: Sequence[Array]) -> Array:
        """The least loss at a point, which is inf if the point is impossible."""
        model = replaced(held, template=with_values(held.template, values, point))
        named = dict(zip(values, point, strict=True))
        checks = [ranges_of(held.template)[name].contains(x) for name, x in named.items()]
        checks += [named[name] <= top for name, top in limits.items() if name in named]
        loss = model.loss(rows, []) if not held.free else _searched(model, rows, fit)
        return jnp.where(jnp.array(checks).all(), loss, jnp.inf)

    losses = lax.map(least, [x.ravel() for x in columns], batch_size=64)
    return 2 * (losses - fit.minimum).clip(0).reshape(columns[0].shape)


def _searched(model: Model, rows: Rows, fit: Fit) -> Array:
    start = jnp.nan_to_num(model.coordinates(fit.params), posinf=10, neginf=-10)
    best = Minimizer().run(lambda u: model.loss(rows, u), start)
    return jnp.where(best.code <= StatusCode.STEP_LIMIT, best.value, jnp.inf)


@jit(static="resamples", effort="batched")
def _simulated(
    fit: Fit, held: Model, padded: PaddedPlan, key: Array, level: Scalar, resamples: int
) -> tuple[Array, Array, Array]:
    """The deviance's quantile at the truth, the failed runs, and whether it is location-scale."""
    life = fit.distribution
    refits = refit(fit.model, life, padded, key, resamples, masked_share(fit))
    if held.free:
        losses = fit_each(held, refits.data, life).minimum
    else:
        losses = jax.vmap(lambda test: held.loss(Rows.of(test), []))(refits.data)
    deviances = jnp.where(refits.converged, 2 * (losses - refits.minimum).clip(0), jnp.nan)
    has_pivots = is_location_scale(fit.model.life, fit.coordinates, Rows.of(fit.data))
    return order_quantile(deviances, jnp.array([level]))[0], jnp.isnan(deviances).sum(), has_pivots


def region(
    fit: Fit,
    *names: str,
    method: str = "calibrated",
    level: Scalar = 0.95,
    plan: Plan | None = None,
    key: Array | None = None,
    resamples: int | None = None,
) -> Region:
    """A joint confidence region for two or more parameters, by the likelihood ratio.

    Args:
        fit: a converged fit by likelihood.
        *names: the parameters, by default all the free ones. Any others are profiled out.
        method: "calibrated" simulates the deviance's threshold under the fit, which is exact for a
            location-scale family under a fixed scheme. "profile" takes it from the chi-square
            distribution, and assumes a large sample.
        level: the confidence that the region holds all the true values at once.
        plan: the plan that gave the data. By default the data stand in for it.
        key: a random key, for the calibration.
        resamples: how many runs it makes, by default as for ``interval``.

    Returns:
        A ``Region``, with ``contains(life)``.

    Raises:
        ValueError: for a fit by another method, or a name that is not a free parameter.

    >>> import jax, jaxcens as jc
    >>> fit = jc.fit(jc.Weibull, jc.datasets.insulating_fluid())
    >>> joint = jc.region(fit, "shape", "scale", key=jax.random.key(0))
    >>> print(joint.contains(jc.Weibull(1.0, 9.0)), joint.contains(jc.Weibull(3.0, 9.0)))
    True False
    """
    check_fit(fit)
    check_choice("method", method, ("calibrated", "profile"))
    check_probability("level", level)
    fit.model.objective.check_interval(method)
    names = tuple(dict.fromkeys(names)) or fit.free
    for name in names:
        check_choice("free parameter:", name, fit.free)
    rest = tuple(name for name in fit.free if name not in names)
    held = Model(fit.distribution, rest, fit.model.objective)
    fit, held = with_padding(fit), held.for_data(fit.data) if rest else held
    if method == "profile":
        threshold = unchecked(Gamma, shape=len(names) / 2, rate=0.5).ppf(level)
        return Region(fit, held, names, threshold, level, method, None, few_failures(fit, method))
    source = check_replay(fit, plan, key)
    assert key is not None
    count = default_resamples(fit, method) if resamples is None else resamples
    threshold, failed, has_pivots = _simulated(
        fit, held, source.padded, key, level, whole_number("resamples", count)
    )
    caution = None
    if not is_traced(fit, threshold):
        is_exact = bool(has_pivots) and source.plan.ignores_time()
        if doubt := simulation_doubt(fit, count, int(failed), 1 - float(level), is_exact):
            warnings.warn(caution := f"the region is only approximate. {doubt}", stacklevel=2)
    return Region(fit, held, names, threshold, level, method, failed, caution, source.note)
