"""A user's plan, whatever it inherits and overrides, is simulated and solved by one rule."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxcens as jc
from tests.support import FLUID, KEY, close, more_cases, samples, within_error

UNIT = jc.Exponential(1.0)
R, EARLY, LATE, TIMES = [2, 0, 3, 3], [1, 0, 2], [3, 1, 0], [0.1, 0.3, 0.2]
KEPT = np.minimum(np.arange(9)[:, None], [[[7, 2]], [[1, 5]], [[3, 0]]])
N, M = 12, 4

# Each parent's arguments, then its removal rule and its deadline again in plain Python.
PARENTS = {
    jc.Plan: ((N, M), None, None),
    jc.Progressive: ((R,), lambda i, t, s, rng: R[i], None),
    jc.TypeII: ((N, M), lambda i, t, s, rng: 0, None),
    jc.Complete: ((M,), lambda i, t, s, rng: 0, None),
    jc.Adaptive: ((R, 0.2), lambda i, t, s, rng: R[i] * (t <= 0.2), None),
    jc.Hybrid: ((R, 0.35, 1), lambda i, t, s, rng: R[i], lambda i: 0.35 if i else np.inf),
    jc.TypeI: ((M, 0.8), lambda i, t, s, rng: 0, lambda i: 0.8),
    jc.BinomialRemovals: ((N, M, 0.4), lambda i, t, s, rng: rng.binomial(s, 0.4), None),
    jc.UniformRemovals: ((N, M), lambda i, t, s, rng: rng.integers(s + 1), None),
    jc.Flexible: (
        (N, EARLY, LATE, TIMES),
        lambda i, t, s, rng: LATE[i] if t > TIMES[i] else EARLY[i],
        None,
    ),
    jc.Rule: ((N, [0.15], KEPT), lambda i, t, s, rng: s - KEPT[i, s, int(t > 0.15)], None),
}


def one_of_two(plan, spare, chance):
    """The probabilities of withdrawing every spare unit with this chance, and else none."""
    return jnp.zeros(plan.n - plan.m + 1).at[0].add(1 - chance).at[spare].add(chance)


def removal_overrides(a, b):
    """By name: the hook, the rule in JAX, the same in Python, and whether it can be followed.

    Each rule's first argument calls the parent's. None means: if the parent's is not random.
    """
    steps = np.array([a, b, 2 * b])
    return {
        "window": (
            "withdraw",
            lambda old, p, i, t, s, k: jnp.where((t > a) & (t < b), s, 0),
            lambda old, i, t, s, rng: s * (a < t < b),
            True,
        ),
        "by failure and spare": (
            "withdraw",
            lambda old, p, i, t, s, k: jnp.where(t < a * (i + 1) + 0.01 * s, 3, 1),
            lambda old, i, t, s, rng: 3 if t < a * (i + 1) + 0.01 * s else 1,
            True,
        ),
        "parent's until": (
            "withdraw",
            lambda old, p, i, t, s, k: jnp.where(b - 2 * t > 0, old(i, t, s, k), 1),
            lambda old, i, t, s, rng: old(i, t, s, rng) if t < b / 2 else 1,
            None,
        ),
        "search": (
            "withdraw",
            lambda old, p, i, t, s, k: 2 * jnp.searchsorted(steps, t),
            lambda old, i, t, s, rng: 2 * np.sum(steps < t),
            True,
        ),
        "branch": (
            "withdraw",
            lambda old, p, i, t, s, k: lax.cond(
                t < lax.select(t < a, a / 2, b), lambda: s, lambda: 0 * s
            ),
            lambda old, i, t, s, rng: s * (t < (a / 2 if t < a else b)),
            True,
        ),
        "smooth": (
            "withdraw",
            lambda old, p, i, t, s, k: jnp.floor(t**2 / a**2),
            lambda old, i, t, s, rng: int(t**2 / a**2),
            False,
        ),
        "coin": (
            "withdraw",
            lambda old, p, i, t, s, k: s * jax.random.bernoulli(k, b),
            lambda old, i, t, s, rng: s * (rng.random() < b),
            False,
        ),
        "chances": (
            "removal_probabilities",
            lambda old, p, i, t, s: one_of_two(p, s, jnp.where(t > a, 0.8, 0.1)),
            lambda old, i, t, s, rng: s * (rng.random() < (0.8 if t > a else 0.1)),
            True,
        ),
        "smooth chances": (
            "removal_probabilities",
            lambda old, p, i, t, s: one_of_two(p, s, jnp.exp(-t / a)),
            lambda old, i, t, s, rng: s * (rng.random() < np.exp(-t / a)),
            False,
        ),
    }


def deadline_overrides(a, b):
    """Each in terms of the parent's deadline and the failures, for JAX and Python alike."""
    return {
        "constant": lambda xp, old, i: b,
        "rising": lambda xp, old, i: a + b * i,
        "falling": lambda xp, old, i: xp.minimum(old, 1.5 * b - a * i),
        "scaled": lambda xp, old, i: xp.where(i < 2, 2 * old, xp.minimum(old, b)),
    }


def random_subclass(parent, seed):
    """A plan, its rules in Python, whether it must have exact results, and its overrides' names."""
    rng = np.random.default_rng([seed, list(PARENTS).index(parent)])
    arguments, old_rule, old_end = PARENTS[parent]
    old_end, (a, b) = old_end or (lambda i: np.inf), rng.uniform([0.05, 0.25], [0.2, 0.6]).tolist()
    removals, deadlines = removal_overrides(a, b), deadline_overrides(a, b)
    usable = [x for x in removals if old_rule or x != "parent's until"]
    names = [rng.choice(usable + [""] * 2 * bool(old_rule)), rng.choice([*deadlines, "", ""])]
    body, rule, end, is_exact = {}, old_rule, old_end, True
    if names[0]:
        hook, traced, plain, is_exact = removals[names[0]]
        body[hook] = lambda p, *x: traced(lambda *x: parent.withdraw(p, *x), p, *x)
        rule = lambda *x: plain(old_rule, *x)  # noqa: E731
        if is_exact is None:
            is_exact = parent not in (jc.BinomialRemovals, jc.UniformRemovals)
    if names[1]:
        body["deadline"] = lambda p, i: deadlines[names[1]](jnp, parent.deadline(p, i), i)
        end = lambda i: float(deadlines[names[1]](np, old_end(i), i))  # noqa: E731
    return type("Own", (parent,), body)(*arguments), rule, end, is_exact, names


def unit_by_unit(n, m, rule, deadline, count=6000):
    """The duration, the failures and the time on test, in runs on unit exponential lives."""
    rng, runs, ends = np.random.default_rng(2), [], [deadline(i) for i in range(m)]
    for _ in range(count):
        units, now, failures, used = list(rng.exponential(size=n)), 0.0, 0, 0.0
        while failures < m and min(units) <= ends[failures]:
            units.remove(now := min(units))
            failures += 1
            spare = len(units) - (m - failures)
            gone = min(int(rule(failures - 1, now, spare, rng)), spare) if failures < m else 0
            units, used = units[gone:], used + now * (1 + gone)
        now = now if failures == m else max(now, ends[failures])
        runs.append((now, failures, used + now * len(units)))
    return np.array(runs)


def exact_means(plan):
    verbs = jc.expected_time, jc.expected_failures, jc.expected_time_on_test
    return np.array([verb(UNIT, plan) for verb in verbs])


def sampled(plan, count=6000):
    data = samples(UNIT, plan, count)
    return np.c_[data.duration, data.failures, data.time_on_test]


@pytest.mark.parametrize(
    ("parent", "seed"),
    [
        pytest.param(
            parent,
            seed,
            marks=[]
            if seed == 0 and parent in (jc.Plan, jc.Progressive, jc.Hybrid)
            else more_cases,
            id=f"{parent.__name__}-{seed}",
        )
        for parent, seed in itertools.product(PARENTS, range(6))
    ],
)
def test_a_random_subclass_agrees_with_a_run_unit_by_unit_or_is_refused(parent, seed):
    plan, rule, deadline, is_exact, _ = random_subclass(parent, seed)
    runs = unit_by_unit(plan.n, plan.m, rule, deadline)
    within_error(sampled(plan) - runs, 0)
    if is_exact:
        within_error(runs, exact_means(plan))
    elif plan.n > plan.m:
        with pytest.raises(ValueError, match="monte_carlo"):
            jc.expected_time(UNIT, plan)


def test_the_random_subclasses_try_every_override():
    tried = {name for x in itertools.product(PARENTS, range(6)) for name in random_subclass(*x)[-1]}
    assert tried == {"", *removal_overrides(1, 1), *deadline_overrides(1, 1)}


STEPS = np.array([0.1, 0.3, 0.5])


@pytest.mark.parametrize(
    "passed",
    [
        lambda t: jnp.searchsorted(STEPS, t),
        lambda t: lax.scan(lambda count, x: (count + (t > x), None), 0, STEPS)[0],
        lambda t: lax.scan(lambda _, x: (None, t > x), None, STEPS, reverse=True)[1].sum(),
    ],
    ids=["search", "carried", "stacked"],
)
def test_comparisons_inside_searches_and_loops_are_followed(passed):
    def time(count):
        own = type("Own", (jc.Plan,), {"withdraw": lambda p, i, t, spare, key: count(t)})
        return jc.expected_time(UNIT, own(N, M))

    close(time(passed), time(lambda t: jnp.sum(t > STEPS)))


class Stopped(jc.Progressive):
    def deadline(self, failures):
        return 0.3


def test_a_deadline_that_is_no_field():
    close(exact_means(Stopped([1] * 4)), exact_means(jc.Hybrid([1] * 4, 0.3)))
    grouped = (jc.FirstFailure(x, 3) for x in (Stopped([1] * 4), jc.Hybrid([1] * 4, 0.3)))
    close(*map(exact_means, grouped))


@more_cases
def test_a_deadline_that_is_computed_has_a_gradient():
    class Lenient(jc.Hybrid):
        def deadline(self, failures):
            return jnp.where(failures < 2, 2 * self.threshold, self.threshold)

    def time(threshold):
        return jc.expected_time(UNIT, Lenient([1] * 4, threshold))

    runs = unit_by_unit(8, 4, lambda *_: 1, lambda i: 0.4 if i < 2 else 0.2, 20_000)
    within_error(runs[:, 0], time(0.2))
    close(jax.grad(time)(0.2), (time(0.20001) - time(0.19999)) / 2e-5, 1e-7)


@more_cases
def test_tied_thresholds_each_have_their_own_gradient():
    class Again(jc.Flexible):
        def withdraw(self, i, time, spare, key):
            return super().withdraw(i, time, spare, key)

    def slopes(kind):
        return jax.grad(lambda x: jc.expected_time(UNIT, kind(N, EARLY, LATE, x)))(jnp.full(3, 0.2))

    close(slopes(Again), slopes(jc.Flexible))


def test_probabilities_replace_the_parents_sampler():
    class Never(jc.BinomialRemovals):
        def removal_probabilities(self, i, time, spare):
            return jnp.zeros(self.n - self.m + 1).at[0].set(1)

    right = np.sum(1 / np.arange(9, 13))
    close(jc.expected_time(UNIT, Never(12, 4, 0.5)), right)
    within_error(sampled(Never(12, 4, 0.5))[:, 0], right)
    joint = jc.sample(KEY, UNIT, jc.Joint({"a": 6, "b": 6}, Never(12, 4, 0.5)))
    assert not np.any(joint.removed[joint.times < joint.duration])


def test_a_subclass_that_keeps_its_parents_removals_keeps_its_samples():
    class Capped(jc.UniformRemovals):
        def withdraw(self, i, time, spare, key):
            return jnp.minimum(super().withdraw(i, time, spare, key), 100)

    class Ended(jc.BinomialRemovals):
        def deadline(self, failures):
            return 1e9

    for own, parent in (
        (Capped(40, 9), jc.UniformRemovals(40, 9)),
        (Ended(40, 9, 0.2), jc.BinomialRemovals(40, 9, 0.2)),
    ):
        np.testing.assert_array_equal(*(samples(UNIT, x, 50).removed for x in (own, parent)))


def test_two_hooks_in_one_class_must_agree():
    class Both(jc.Plan):
        p: float = jc.unit_interval()

        def withdraw(self, i, time, spare, key):
            return spare * jax.random.bernoulli(key, 0.3)

        def removal_probabilities(self, i, time, spare):
            return one_of_two(self, spare, self.p)

    within_error(sampled(Both(N, M, 0.3)), exact_means(Both(N, M, 0.3)))
    with pytest.raises(ValueError, match="does not draw from"):
        jc.expected_time(UNIT, Both(N, M, 0.33))


def test_probabilities_that_do_not_add_up():
    class Short(jc.Plan):
        total: float = jc.positive()

        def removal_probabilities(self, i, time, spare):
            return self.total * one_of_two(self, spare, 0.5)

    with pytest.raises(ValueError, match="add up to 1"):
        jc.expected_time(UNIT, Short(N, M, 0.9))
    times = jax.vmap(lambda x: jc.expected_time(UNIT, Short(N, M, x)))(jnp.array([0.9, 1]))
    assert np.isnan(times).tolist() == [True, False]


def test_a_traced_plan_is_refused_too():
    class Smooth(jc.Adaptive):
        def withdraw(self, i, time, spare, key):
            return time // self.threshold

    with pytest.raises(ValueError, match="monte_carlo"):
        jax.grad(lambda x: jc.expected_time(UNIT, Smooth(R, x)))(0.2)


def test_verbs_for_one_kind_of_plan_do_not_trust_the_parent():
    class Reacting(jc.Progressive):
        def withdraw(self, i, time, spare, key):
            return jnp.where(time < 1, spare, 0)

    class Other(jc.Adaptive):
        def withdraw(self, i, time, spare, key):
            return spare

    for plan in (Stopped(FLUID.removed), Reacting(FLUID.removed)):
        for verb in (
            jc.mixture_weights,
            lambda plan: jc.rank_mass(plan, (1, 3)),
            lambda plan: jc.quantile_interval(FLUID, 0.25, 0.8, plan=plan),
            lambda plan: jc.expected_time_series(jc.ExponentiatedWeibull(1.0, 2.0), plan),
        ):
            with pytest.raises(ValueError, match=r"fixed scheme|reacts to|does not cover"):
                verb(plan)
    with pytest.raises(ValueError, match="no other rules"):
        jc.ConditionalEstimator(UNIT, Other(R, 0.2), 2)


@pytest.mark.parametrize("hook", ["withdraw", "removal_probabilities", "deadline"])
def test_a_rule_that_would_never_be_called_is_refused(hook):
    inner = jc.TypeII(N, M)
    for parent, arguments in {
        jc.Inspections: (N, [0.2, 0.5]),
        jc.ProgressiveTypeI: (N, [0.2, 0.5]),
        jc.FirstFailure: (inner, 2),
        jc.Joint: ({"a": 6, "b": 6}, inner),
        jc.Arms: ([(inner, {"x": 1})],),
    }.items():
        plan = type("Own", (parent,), {hook: lambda *_: 1})(*arguments)
        for verb in (jc.expected_time, lambda *x: jc.sample(KEY, *x)):
            with pytest.raises(ValueError, match="never call it"):
                verb(UNIT, plan)


def test_withdrawals_at_set_times_can_be_overridden():
    class AllButFive(jc.ProgressiveTypeI):
        def withdraw_at(self, k, survivors):
            return survivors - 5.0

    left = stats.binom(N, np.exp(-0.7))
    right = N - left.mean() + left.expect(lambda k: np.minimum(k, 5)) * -np.expm1(-0.3)
    close(jc.expected_failures(UNIT, AllButFive(N, [0.7, 1.0])), right)
    within_error(sampled(AllButFive(N, [0.7, 1.0]))[:, 1], right)


def test_every_kind_of_field_can_be_declared():
    class Burst(jc.Plan):
        sizes: list = jc.counts()
        pause: float = jc.nonnegative()
        skips: int = jc.static(default=1)

        def withdraw(self, i, time, spare, key):
            return jnp.where(
                (time >= self.pause) & (i >= self.skips), jnp.asarray(self.sizes)[i], 0
            )

    close(exact_means(Burst(N, M, R, 0.0)), exact_means(jc.Progressive([0, 0, 3, 5])))
    with pytest.raises(ValueError, match="sizes must be whole"):
        Burst(N, M, [0.5] * 4, 0.0)
