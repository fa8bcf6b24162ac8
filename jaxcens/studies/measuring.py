"""What one estimator contributes to a study in one replication."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.backend import fusion_barrier
from jaxcens.core.reporting.interval import central_level, one_sided
from jaxcens.fitting.result import Fit
from jaxcens.fitting.scales import ends_of
from jaxcens.fitting.status import code_name
from jaxcens.intervals.methods import BOOTSTRAPS, ends_by
from jaxcens.intervals.request import IntervalRequest
from jaxcens.numerics.search.minimize import StatusCode
from jaxcens.plans.streams import side_key
from jaxcens.studies.estimators import Estimate, Estimator, estimated_life
from jaxcens.studies.posteriors import CREDIBLE, PosteriorSummary
from jaxcens.studies.setup import StudySetup
from jaxcens.studies.tally import Groups, Name

_FAILURE_CODES = tuple(code for code in StatusCode if code > StatusCode.CONVERGED)
FAILURES = (*map(code_name, _FAILURE_CODES), "missed_mass")  # the last is for posteriors alone


def estimates_of(
    setup: StudySetup, one: Estimator, result: Estimate, summaries: list[PosteriorSummary]
) -> tuple[Array, Array]:
    """The quantities' values, and the status: 0, or a place in ``FAILURES`` counted from 1.

    For ``Bayes``, the result is the maximum-likelihood fit if that is needed.
    """
    code = result.status.code if isinstance(result, Fit) else jnp.int32(StatusCode.CONVERGED)
    if one.place is not None:
        found = summaries[one.place[0]]
        values = found.estimates[one.place[1]]
        code = jnp.where(found.is_caught | (code > 0), code, len(FAILURES))
        return jnp.where(jnp.isfinite(values), values, jnp.nan), code
    values = one.targets(estimated_life(result, setup.life, setup.model.free))
    if isinstance(result, Fit):
        return values, code
    if isinstance(result, Mapping):
        own = (result.get(name, value) for name, value in zip(setup.names, values, strict=True))
        values = jnp.stack([jnp.asarray(value, float).reshape(()) for value in own])
    is_lost = jnp.isnan(values) & np.isin(setup.names, one.names)
    return values, jnp.where(is_lost.any(), StatusCode.INVALID_INPUT, code)


def measure(
    setup: StudySetup,
    one: Estimator,
    key: Array,
    result: Estimate,
    summaries: list[PosteriorSummary],
) -> Groups:
    """One estimator's columns of the tally, for one replication. What it cannot give is NaN."""
    truth, (values, code) = setup.truth, fusion_barrier(estimates_of(setup, one, result, summaries))
    blank = jnp.where(code == StatusCode.CONVERGED, 1, jnp.nan)
    vectors: dict[Name, Array] = {("error",): values - truth, ("squared",): (values - truth) ** 2}
    statuses = tuple(("status", name) for name in FAILURES[: None if one.place else -1])
    groups: Groups = {statuses: code == 1 + jnp.arange(len(statuses))}
    ends: dict[str, Array] = {}
    if one.spans is not None:
        methods = (x for x in one.intervals if x in CREDIBLE)
        for method, span in zip(methods, summaries[one.spans].ends, strict=True):
            span = jnp.where(one.targets.constant & summaries[one.spans].is_caught, truth, span)
            ends[method] = one_sided(span, setup.side, *ends_of(one.targets.scale))
    if one.place is not None:
        vectors["variance",] = summaries[one.place[0]].variance
    elif isinstance(result, Fit):
        vectors["variance",] = one.targets.estimate(result)[1] ** 2
        level = central_level(setup.level, setup.side)
        plan = (setup.plan or setup.padded.plan) if setup.reads_plan else None
        settings = side_key(key, 1), setup.resamples, None, setup.side, setup.padded
        request = IntervalRequest(result, one.targets, level, plan, *settings, one.tables)
        ends |= {x: ends_by(x, request) for x in one.intervals if x not in CREDIBLE}
        if set(one.intervals) & set(BOOTSTRAPS):
            lost = jnp.sum(~request.refits.converged, keepdims=True)
            groups[("failed resamples",),] = lost * blank
    for method, (lower, upper) in ends.items():
        covered = (lower <= truth) & (truth <= upper)
        is_missing = jnp.isnan(lower) | jnp.isnan(upper)
        vectors["coverage", method] = jnp.where(is_missing, jnp.nan, covered)
        vectors["width", method] = upper - lower
    for group, vector in vectors.items():
        groups[tuple((*group, name) for name in setup.names)] = vector * blank
    return {tuple(one.column(*name) for name in names): x for names, x in groups.items()}
