"""Chances over a stretch of time, however narrow or far into a tail it is."""

import jax.numpy as jnp
from jax import Array

from jaxcens.data.rows import Rows
from jaxcens.lifetimes.law import Law
from jaxcens.numerics.elementary import log1mexp
from jaxcens.numerics.logspace import at_least, at_most, epsilon, log_largest, negligible


def _least_rise() -> float:
    """The rise in log H below which a difference of two values of H has lost too many digits."""
    return 2 * epsilon() ** (1 / 3)


def interval_and_entry_terms(law: Law, rows: Rows) -> Array:
    """The log-likelihood of each row, for data that have intervals or late entry."""
    x, log_entries = rows.log_times, rows.log_entries
    widths = jnp.zeros_like(x) if rows.widths is None else rows.widths
    inside = jnp.where(widths == jnp.inf, 0, widths)
    if log_entries is None:
        log_cumhazes = law.log_cumulative(x), law.log_cumulative(x - inside)
        return _interval_terms(law, rows, widths, *log_cumhazes, law.log_hazard(x - inside / 2))

    # Each of the law's functions is called once for all its times, which compiles far sooner.
    is_late = log_entries != -jnp.inf
    entry = jnp.where(is_late, log_entries, x)
    end, start, at_entry = law.log_cumulative(jnp.stack([x, x - inside, entry]))
    spared = jnp.where(is_late, jnp.exp(at_most(at_entry, log_largest() - 1)), 0)
    cancels = (spared > 1) & (end - at_entry < _least_rise())
    span = jnp.where(cancels, x - entry, 0)
    places = jnp.stack([x - inside / 2, x, x - span / 2, x - span])
    log_hazards = law.log_hazard(places)
    direct = _interval_terms(law, rows, widths, end, start, log_hazards[0]) + rows.leaving * spared

    # Late entry lets H grow without bound at no cost in likelihood, and that sum then cancels.
    log_rates = jnp.where(cancels, (log_hazards + law.axis.log_pace(places))[1:], 0)
    is_smooth = cancels & (abs(log_rates - log_rates[0]).max(0) < 0.02)
    integrated = _by_hazard(law, rows, inside, span, jnp.where(is_smooth, log_rates, 0))
    is_lost = cancels & (spared > epsilon() ** -0.7)
    return jnp.where(is_smooth, integrated, jnp.where(is_lost, jnp.nan, direct))


def cutoff_terms(law: Law, rows: Rows) -> Array:
    """What right truncation adds to each row's log-likelihood.

    Every unit is divided by its chance of failing by the cutoff, given that it entered. One that
    was withdrawn is known to have failed by then too.
    """
    x, cutoffs, entries = rows.log_times, rows.log_cutoffs, rows.log_entries
    assert cutoffs is not None
    is_cut, removed = cutoffs != jnp.inf, rows.leaving - rows.failed
    units = jnp.where(is_cut, jnp.stack([removed, -rows.leaving]), 0)
    starts = jnp.stack([x, jnp.full_like(x, -jnp.inf) if entries is None else entries])
    starts, ends = jnp.where(units != 0, starts, -jnp.inf), jnp.where(is_cut, cutoffs, x)
    one = jnp.ones_like(starts)
    log_chances = interval_and_entry_terms(law, Rows(ends * one, one, one, ends - starts, starts))
    return jnp.sum(units * jnp.where(units != 0, log_chances, 0), 0)


def _interval_terms(
    law: Law, rows: Rows, widths: Array, end: Array, start: Array, log_hazard: Array
) -> Array:
    """The log-likelihood of failures within ``widths`` of log time before x, and withdrawals at x.

    ``end`` and ``start`` are log H at the interval's ends, and ``log_hazard`` is at its middle.
    The chance is S(since) (1 - exp(-D)), for D the rise in the cumulative hazard. Where the two
    ends would cancel, the midpoint rule gives D just as well. Where D would underflow, all is
    scaled up, and the scale is taken off the logarithm. A width of 0 gives the density.
    """
    x, failed, removed = rows.log_times, rows.failed, rows.leaving - rows.failed
    is_left, is_exact = widths == jnp.inf, widths == 0
    widths, start = jnp.where(is_left, 0, widths), jnp.where(is_left, -jnp.inf, start)
    log_rate = log_hazard + law.axis.log_pace(x - widths / 2)
    # Where H would underflow, scale it up by exp(lift).
    is_tiny = (end < -negligible()) & (end > -jnp.inf)
    lift = jnp.where(is_tiny, -negligible() - end, 0)

    def lifted(log_value: Array, gap: Array | float) -> Array:
        return jnp.exp(
            at_most(jnp.where(is_tiny, gap - negligible(), log_value), log_largest() - 1)
        )

    # The rise in H: by the midpoint rule if the interval is narrow, and else as a difference.
    cutoff = _least_rise()
    is_narrow = ~is_left & (widths < 10 * cutoff) & ~(end - start > cutoff)
    before, after = lifted(start, start - end), lifted(end, 0.0)
    rate = lifted(log_rate, jnp.where(is_narrow, log_rate - end, 0))
    rise = jnp.where(is_narrow, widths * rate, at_least(after - before, 0))
    within = log1mexp(jnp.where(is_exact | (failed == 0), 1, at_most(rise, 1e3))) - lift
    # The survival to each end, which is 1 to rounding wherever H was scaled up.
    before, after = (jnp.where(is_tiny, 0, cumhaz) for cumhaz in (before, after))
    exact = law.log_density_from_cdf(x) if law.is_from_cdf else log_hazard - before
    failures = jnp.where(failed > 0, jnp.where(is_exact, exact, within - before), 0)
    is_past = jnp.where(removed > 0, end, jnp.where(failed > 0, start, 0)) > log_largest() - 1
    return jnp.where(is_past, -jnp.inf, failed * failures - removed * after)


def _by_hazard(law: Law, rows: Rows, widths: Array, span: Array, log_rates: Array) -> Array:
    """The log-likelihood of late rows from the hazard alone, as a parabola through three points.

    ``log_rates`` are the log hazard per unit of log time at the end, the middle and the start of
    the ``span`` since entry.
    """
    last, middle, first = jnp.exp(log_rates)
    slope, bend = 4 * middle - 3 * last - first, 2 * (first + last - 2 * middle)

    def rise_over(width: Array) -> Array:
        """The rise of H over the last ``width`` of log time."""
        share = width / jnp.where(span > 0, span, 1)
        return width * (last + share * slope / 2 + share**2 * bend / 3)

    within = jnp.where(widths > 0, rise_over(widths), 1)
    failures = jnp.where(
        widths > 0, within + log1mexp(within), log_rates[0] - law.axis.log_pace(rows.log_times)
    )
    return rows.failed * failures - rows.leaving * rise_over(span)
