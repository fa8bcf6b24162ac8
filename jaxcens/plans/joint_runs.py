"""One run of a joint test, unit by unit, since its groups have no common clock."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.loops import scan
from jaxcens.core.pytree import unchecked
from jaxcens.core.types import Tree
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import situated
from jaxcens.models.columns import causes_of
from jaxcens.models.levels import as_covariate
from jaxcens.numerics.elementary import log
from jaxcens.plans.base import draws_of, is_valid, removal_of, uniforms_needed
from jaxcens.plans.causes import draw_causes
from jaxcens.plans.kinds.joint import Joint
from jaxcens.plans.streams import side_key, uniforms_at


def run_jointly(key: Array, life: Lifetime, joint: Joint) -> LifeTest:
    """Give each unit its lifetime and a place in a queue, from whose head withdrawals are made.

    The queue is independent of the lifetimes, so each withdrawal is at random among the living.
    """
    plan, n, m, by = joint.plan, joint.n, joint.m, joint.covariate(type(life))
    uniforms = uniforms_at(key, jnp.arange(2 * n + uniforms_needed(plan), dtype=jnp.int32))
    clocks, queue = -log(uniforms[:n]), jnp.argsort(uniforms[n : 2 * n])
    members = np.repeat(np.arange(len(joint.counts)), joint.counts)
    laws = [Law(situated(life, {by: as_covariate(by, label)})) for label in joint.labels]
    each = [jnp.exp(law.sampled_log_time(clocks[members == i])) for i, law in enumerate(laws)]
    times, groups = jnp.concatenate(each)[queue], jnp.asarray(members)[queue]
    is_member = groups == jnp.arange(len(laws))[:, None]

    def fail(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[Tree, Tree]:
        (alive, latest), (i, draw) = state, step
        left, deadline = jnp.where(alive, times, jnp.inf), plan.deadline(i)
        unit, spare = left.argmin(), (alive.sum() - (m - i)).clip(0).astype(jnp.int32)
        stops = (left[unit] > deadline) | (left[unit] == jnp.inf)
        time = jnp.where(stops, jnp.maximum(deadline, latest), left[unit])
        failed = ~stops & (jnp.arange(n) == unit)
        wanted = jnp.floor(jnp.clip(removal_of(plan, i, time, spare, draw), 0, spare))
        gone = alive & ~failed & (stops | (i == m - 1) | (jnp.cumsum(alive & ~failed) <= wanted))
        counts = ((is_member & x).sum(1, dtype=jnp.int32) for x in (failed, gone))
        time = jnp.where(alive.any(), time, latest)
        return (alive & ~failed & ~gone, time), (time, *counts)

    draws = draws_of(plan, side_key(key, 0), uniforms[2 * n :], jnp.int32(n - m))
    first = jnp.ones(n, bool), jnp.zeros((), times.dtype)
    ends, failed, removed = scan(fail, first, (jnp.arange(m, dtype=jnp.int32), draws))[1]
    cause = None
    if names := causes_of(type(life)):
        codes = [
            draw_causes(key, x.life, ends, failed[:, i], names).codes for i, x in enumerate(laws)
        ]
        cause = Labels(jnp.stack(codes, 1).ravel(), names)
    is_sound = jnp.array([law.is_proper() for law in laws]).all() & is_valid(plan, jnp.int32(n - m))
    column = as_covariate(
        by, np.tile(np.array(joint.labels, object if isinstance(joint.labels[0], str) else None), m)
    )
    return unchecked(
        LifeTest,
        times=jnp.repeat(jnp.where(is_sound, ends, jnp.nan), len(laws)),
        removed=removed.ravel(),
        failed=failed.ravel(),
        cause=cause,
        covariates={by: column},
    )
