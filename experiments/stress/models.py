"""Built families in NumPy, sharing no code with jaxcens, for every kind of row.

A part is a Weibull or a lognormal whose standardised log time is w = c + exp(s) (x - x0), where x0
is a typical log time of the sample. The coordinates (s, asinh c) stay moderate all the way to the
limits that the family's own parameters reach only by overflowing.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

import jaxcens as jc

A = np.ndarray
CHANGE = -0.3  # the log time at which a step-stress test raises its stress from 0 to 1


class Law(Protocol):
    """A lifetime in log time x. The parameters broadcast against the rows, on the last axis."""

    def rise(self, start: A, end: A) -> A:
        """H(end) - H(start), with no cancellation. ``start`` may be -inf."""

    def log_hazard(self, x: A) -> A:
        """The log of the hazard in time."""


class Weibull(NamedTuple):
    s: A
    c: A

    def rise(self, start: A, end: A) -> A:
        k = np.exp(self.s)
        return np.exp(self.c + k * end + np.log(-np.expm1(-k * (end - start))))

    def log_hazard(self, x: A) -> A:
        return self.c + np.exp(self.s) * x + self.s - x

    def time_after(self, start: A, rise: A) -> A:
        """The inverse of ``rise``."""
        k = np.exp(self.s)
        return np.logaddexp(k * start, np.log(rise) - self.c) / k


class LogNormal(NamedTuple):
    s: A
    c: A

    def rise(self, start: A, end: A) -> A:
        k = np.exp(self.s)
        low, high = self.c + k * start, self.c + k * end
        ratio = special.erfcx(low / 2**0.5) / special.erfcx(high / 2**0.5)
        far = k * (end - start) * (low + high) / 2 + np.log(ratio)
        return np.where(low > 1, far, special.log_ndtr(-low) - special.log_ndtr(-high))

    def log_hazard(self, x: A) -> A:
        w = self.c + np.exp(self.s) * x
        mills = np.log(special.erfcx(np.maximum(w, -20) / 2**0.5)) + (w < -20) * (w**2 / 2 - 200)
        return self.s - x - mills - np.log(np.pi / 2) / 2


class Retimed(NamedTuple):
    """A law that runs on another time: ``age`` gives its log, and the log of its pace."""

    law: Law
    age: Callable[[A], tuple[A, A]]

    def rise(self, start: A, end: A) -> A:
        low, high = self.age(start)[0], self.age(end)[0]
        return np.where(high > low, self.law.rise(low, high), 0)

    def log_hazard(self, x: A) -> A:
        age, pace = self.age(x)
        return np.where(age > -np.inf, self.law.log_hazard(age) + pace, -np.inf)


class Competing(NamedTuple):
    a: Weibull
    b: Weibull

    def rise(self, start: A, end: A) -> A:
        return self.a.rise(start, end) + self.b.rise(start, end)

    def log_hazard(self, x: A) -> A:
        return np.logaddexp(self.a.log_hazard(x), self.b.log_hazard(x))

    def log_share(self, is_a: A, start: A, end: A) -> A:
        """The log of the chance that a failure in (start, end] has its cause."""
        own, other = (
            Weibull(*(np.where(is_a, p, q) for p, q in zip(*pair, strict=True)))
            for pair in (self, self[::-1])
        )
        if np.all(start == end):
            return own.log_hazard(end) - self.log_hazard(end)
        # The integral of S over the cause's own clock, for as long as any unit is left.
        length = own.rise(start, np.minimum(end, other.time_after(start, np.array(25.0))))
        steps = np.linspace(-2.8, 2.8, 29).reshape(-1, *[1] * length.ndim)
        nodes = special.expit(np.pi * np.sinh(steps))
        weights, within = 0.2 * np.pi * np.cosh(steps) * nodes * (1 - nodes), -np.expm1(-length)
        times = own.time_after(start, -np.log1p(-within * nodes)).clip(start)
        chance = within * np.sum(weights * np.exp(-other.rise(start, times)), 0)
        return np.log(chance / -np.expm1(-self.rise(start, end))).clip(max=0)


class Mixture(NamedTuple):
    """With no second part, the rest of the units never fail."""

    logit: A
    a: Law
    b: Law | None

    def log_survivors(self, x: A) -> list[A]:
        """The log of each part's share times its survival."""
        clocks = (
            np.where(x > -np.inf, law.rise(np.array(-np.inf), x), 0) if law else 0
            for law in self[1:]
        )
        return [
            special.log_expit(way * self.logit) - h for way, h in zip((1, -1), clocks, strict=True)
        ]

    def log_hazards(self, x: A) -> list[A]:
        """The log of each part's contribution to the hazard."""
        a, b = self.log_survivors(x)
        pairs = zip(self[1:], (a - b, b - a), strict=True)
        each = (law.log_hazard(x) + special.log_expit(gap) for law, gap in pairs if law)
        return [np.where(np.isnan(x), -np.inf, x) for x in each]

    def rise(self, start: A, end: A) -> A:
        a, b = self.log_survivors(start)
        shares = special.log_expit(a - b), special.log_expit(b - a)
        rises = [law.rise(start, end) if law else 0 for law in self[1:]]
        failing = sum(np.exp(w) * -np.expm1(-h) for w, h in zip(shares, rises, strict=True))
        far = -np.logaddexp(shares[0] - rises[0], shares[1] - rises[1])
        return np.where(failing < 0.5, -np.log1p(-failing), far)

    def log_hazard(self, x: A) -> A:
        return np.logaddexp.reduce(np.broadcast_arrays(*self.log_hazards(x)))


def log_quantile(law: Law, p: A | float, shape: tuple[int, ...]) -> A:
    """By bisection. It is about 1e4 for a quantile that does not exist."""
    low, high = np.full(shape, -10.0), np.full(shape, 10.0)
    for _ in range(30):
        middle = (low + high) / 2
        is_early = law.rise(np.array(-np.inf), np.sinh(middle)) < -np.log1p(-p)
        low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
    return np.sinh((low + high) / 2)


class Model(NamedTuple):
    """A family of jaxcens, and the same in the coordinates z, with x0 = 0.

    ``law`` takes z, each row's covariate and the log of the first failure. ``parameters`` gives the
    family's own, each as its log, its logit or itself, and ``coordinates`` is its inverse.
    """

    family: type[jc.Lifetime]
    truth: tuple[float, ...]
    law: Callable[[Sequence[A], A, float], Law]
    parameters: Callable[[Sequence[A], float], list[A]]
    coordinates: Callable[[Sequence[A], float], list[A]]
    sizes: tuple[int, ...]
    levels: tuple[float, ...] = (0,)
    covariate: Callable[[A], Any] | None = None
    is_unbounded: bool = False
    repeats: int = 8  # of each size and kind of row: fewer where this reference is slow


def _part(kind: Any, z: Sequence[A]) -> Any:
    return kind(z[0], np.sinh(z[1]))


def _own(kind: Any, z: Sequence[A]) -> list[A]:
    location = -np.sinh(z[1]) * np.exp(-z[0])
    return [z[0], location] if kind is Weibull else [location, -z[0]]


def _chart(kind: Any, u: Sequence[A]) -> list[A]:
    s, location = u[:2] if kind is Weibull else (-u[1], u[0])
    return [s, np.arcsinh(-location * np.exp(s))]


def _plain(kind: Any, sizes: tuple[int, ...]) -> Model:
    return Model(
        getattr(jc, kind.__name__),
        (0.3, 0.0),
        lambda z, v, first: _part(kind, z),
        lambda z, first: _own(kind, z),
        lambda u, first: _chart(kind, u),
        sizes,
    )


def _extended(
    base: Model,
    family: type[jc.Lifetime],
    last: float,
    law: Callable[[Any, Sequence[A], A, float], Law],
    parameter: Callable[[Sequence[A], float], A],
    coordinate: Callable[[Sequence[A], float], A],
    **changes: Any,
) -> Model:
    """A model with one more parameter, at the end."""
    return base._replace(
        family=family,
        truth=(*base.truth, last),
        law=lambda z, v, first: law(base.law(z, v, first), z, v, first),
        parameters=lambda z, first: [*base.parameters(z, first), parameter(z, first)],
        coordinates=lambda u, first: [*base.coordinates(u, first), coordinate(u, first)],
        **changes,
    )


def _two_parts(family: Any, truth: tuple[float, ...], law: Any, **changes: Any) -> Model:
    return Model(
        family,
        truth,
        lambda z, v, first: law(*z[4:], _part(Weibull, z), _part(Weibull, z[2:])),
        lambda z, first: [*_own(Weibull, z), *_own(Weibull, z[2:]), *z[4:]],
        lambda u, first: [*_chart(Weibull, u), *_chart(Weibull, u[2:]), *u[4:]],
        **changes,
    )


def _stepped(law: Law, z: Sequence[A], v: A, first: float) -> Law:
    pace = -np.sinh(z[2])

    def age(x: A) -> tuple[A, A]:
        later = np.logaddexp(CHANGE, pace + x + np.log(-np.expm1(CHANGE - x)))
        is_later = (x > CHANGE) & (v > 0)
        return np.where(is_later, later, x), np.where(is_later, pace, 0)

    return Retimed(law, age)


def _shifted(base: Model, **changes: Any) -> Model:
    def law(law: Law, z: Sequence[A], v: A, first: float) -> Law:
        def age(x: A) -> tuple[A, A]:
            gap = np.exp(first) * (np.expm1(x - first) + special.expit(-z[-1]))
            return np.log(gap.clip(0)), np.zeros(())

        return Retimed(law, age)

    return _extended(
        base,
        jc.shifted(base.family),
        0.0,
        law,
        lambda z, first: first + special.log_expit(z[-1]),
        lambda u, first: special.logit(np.exp(u[-1] - first)).clip(max=30),
        **changes,
    )


def _limited(base: Model) -> Model:
    return _extended(
        base,
        jc.limited(base.family),
        0.0,
        lambda law, z, v, first: Mixture(np.sinh(z[2]), law, None),
        lambda z, first: np.sinh(z[2]),
        lambda u, first: np.arcsinh(u[2]),
        sizes=(15, 40),
    )


_WEIBULL, _LOGNORMAL = _plain(Weibull, (6, 15)), _plain(LogNormal, (6, 15))
_EXPONENTIAL = Model(
    jc.Exponential,
    (0.0,),
    lambda z, v, first: Weibull(np.zeros(()), z[0]),
    lambda z, first: [z[0]],
    lambda u, first: [u[0]],
    (6, 15),
)
_REGRESSION = _extended(
    _WEIBULL,
    jc.regression(jc.Weibull, scale="v"),
    -1.0,
    lambda law, z, v, first: Weibull(law.s, law.c - np.sinh(z[2]) * v),
    lambda z, first: np.sinh(z[2]) * np.exp(-z[0]),
    lambda u, first: np.arcsinh(u[2] * np.exp(u[0])),
    sizes=(9, 24),
    levels=(0, 0.5, 1),
    covariate=np.asarray,
)
MODELS = {
    "Weibull rows": _WEIBULL,
    "LogNormal rows": _LOGNORMAL,
    "regression": _REGRESSION,
    "step stress": _extended(
        _WEIBULL,
        _REGRESSION.family,
        -1.0,
        _stepped,
        lambda z, first: np.sinh(z[2]),
        lambda u, first: np.arcsinh(u[2]),
        sizes=(12, 24),
        levels=(1,),
        covariate=lambda v: jc.Steps([0, 1], changes=[np.exp(CHANGE)]),
    ),
    "competing": _two_parts(
        jc.competing(a=jc.Weibull, b=jc.Weibull),
        (-0.2, -0.6, 0.8, -0.7),
        Competing,
        sizes=(15, 30),
        repeats=3,
    ),
    "competing, one shape": Model(
        jc.competing(a=jc.Weibull, b=jc.Weibull, shared="shape"),
        (0.4, 0.0, -0.8),
        lambda z, v, first: Competing(_part(Weibull, z), _part(Weibull, z[::2])),
        lambda z, first: [*_own(Weibull, z), _own(Weibull, z[::2])[1]],
        lambda u, first: [*_chart(Weibull, u), _chart(Weibull, u[::2])[1]],
        (10, 30),
    ),
    "groups": Model(
        jc.groups(a=jc.Weibull, b=jc.Weibull, shared="shape", by="v"),
        (0.4, 0.0, -0.8),
        lambda z, v, first: Weibull(z[0], np.sinh(np.where(v > 0, z[2], z[1]))),
        lambda z, first: [*_own(Weibull, z), _own(Weibull, z[::2])[1]],
        lambda u, first: [*_chart(Weibull, u), _chart(Weibull, u[::2])[1]],
        (8, 20),
        (0, 1),
        lambda v: np.where(v > 0, "b", "a").tolist(),
    ),
    "mixture": _two_parts(
        jc.mixture(a=jc.Weibull, b=jc.Weibull),
        (1.0, 1.9, 0.7, -1.5, 0.3),
        Mixture,
        sizes=(25, 40),
        is_unbounded=True,
        repeats=1,
    ),
    "limited": _limited(_WEIBULL),
    "shifted exponential": _shifted(_EXPONENTIAL),
    "shifted Weibull": _shifted(
        _WEIBULL._replace(truth=(1.1, 0.0)), sizes=(30, 60), is_unbounded=True, repeats=2
    ),
}


class Sample(NamedTuple):
    """Distinct rows, in log time. A survivor has ``since`` equal to x. Cause -1 is unknown."""

    x: A
    since: A
    entry: A
    failed: A
    cause: A
    v: A
    units: A

    @property
    def first(self) -> float:
        """The latest that a threshold can be."""
        return self.x[self.failed > 0].min()

    def log_likelihood(self, model: Model, z: A) -> A:
        """At points whose coordinates are on the last axis."""
        own, total = np.moveaxis(z, -1, 0)[..., None], np.zeros(z.shape[:-1])
        is_exact = (self.failed > 0) & (self.since == self.x)
        for rows in (self.failed == 0, is_exact, (self.failed > 0) & ~is_exact):
            if not rows.any():
                continue
            x, since, entry, failed, cause, v, count = (column[rows] for column in self)
            law: Any = model.law(list(own), v, self.first)
            terms = -np.where(since > entry, law.rise(entry, since), 0)
            if failed[0]:
                is_point = since[0] == x[0]
                terms += law.log_hazard(x) if is_point else np.log(-np.expm1(-law.rise(since, x)))
            if (known := cause >= 0).any():
                terms[..., known] += law.log_share(cause[known] == 0, since[known], x[known])
            total += terms @ count
        return np.where(total < np.inf, total, -np.inf)


def draw(model: Model, n: int, kind: str, rng: np.random.Generator) -> Sample:
    """``kind`` may have the words inspected and late. Units are also withdrawn at random."""
    v = np.resize(np.array(model.levels, float), n)
    z = np.array(model.truth) + 0.2 * rng.normal(size=len(model.truth))
    law: Any = model.law(list(z), v, 0.0)
    lives = log_quantile(law, rng.uniform(size=(200, n)), (200, n))
    seen = lives[lives < 1e3]
    visits = np.quantile(seen, np.sort(rng.uniform(0.15, 0.8, 6)) + np.linspace(-0.1, 0.18, 6))
    entry = np.full(n, -np.inf)
    if "late" in kind:  # some units, or all of them
        is_late = rng.uniform(size=n) < rng.choice([0.5, 1.0])
        entry[is_late] = np.quantile(seen, rng.uniform(0.02, 0.4, n))[is_late]
    life = lives[(lives > entry).argmax(0), np.arange(n)]
    leaves = np.where(rng.uniform(size=n) < 0.2, rng.choice(visits, n), visits[-1])
    leaves = np.where(leaves > entry, leaves, visits[-1]) + 0.7 * (lives.max() > 1e3)
    failed, cause = life <= leaves, np.full(n, -1)
    if isinstance(law, Competing):
        is_b = rng.uniform(size=n) > np.exp(law.a.log_hazard(life) - law.log_hazard(life))
        cause = np.where(failed & (rng.uniform(size=n) > rng.choice([0.3, 0.7])), is_b, -1)
    x = since = np.minimum(life, leaves)
    if "inspected" in kind:
        edges = np.r_[-np.inf, visits, visits[-1] + 0.7]
        place = np.searchsorted(edges, x)
        since = np.where(failed, np.maximum(edges[place - 1], entry), x)
        x = np.where(failed, edges[place], x)
    if kind != "right-censored" and len(model.truth) > 2:
        # One unit of each other kind gives these samples the same columns, and so one program.
        last = np.where(failed, x, -np.inf).argmax()
        since = np.where(np.arange(n) == last, since.clip(max=x[last] - 0.01), since)
        entry[last] = np.clip(entry[last], -20, max(since[last], -20))
        since[last] = max(since[last], entry[last])
    rows, count = np.unique(np.c_[x, since, entry, failed, cause, v], axis=0, return_counts=True)
    return Sample(*rows.T, count)  # type: ignore[call-arg]
