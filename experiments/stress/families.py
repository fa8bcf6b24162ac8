"""Thirteen families in NumPy, sharing no code with jaxcens, and three of them as a user's own.

Parameters are logs, so the formulas reach limits that floats cannot. The last one moves the clock
steadily, and the likelihood has one peak in it. The others come from a ``chart`` of well-scaled
coordinates: a shape that can run off, and the spread of log time.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxcens as jc

A = np.ndarray
Parameters = Sequence[A]


def softplus(y: A) -> A:
    return np.maximum(y, 0) + np.log1p(np.exp(-np.minimum(abs(y), 600)))


def log_softplus(y: A) -> A:
    return np.where(y < -35, y, np.log(softplus(y)))


def log_cdf(y: A) -> A:
    """From the log of the cumulative hazard."""
    return np.where(y < -35, y, np.log(-np.expm1(-np.exp(np.clip(y, -35, 3.7)))))


def log_expm1_exp(y: A) -> A:
    return np.exp(y) + log_cdf(y)


def flip(y: A) -> A:
    """From log(-log(p)) to log(-log(1 - p)), to about eight digits."""
    return np.where(y > 2.89, -np.exp(np.minimum(y, 700)), np.log(-log_cdf(np.minimum(y, 2.89))))


class Shape(NamedTuple):
    """A standard variable W with shape parameter exp(a): log H, its inverse, and the log hazard."""

    log_clock: Callable[[A, A], A]
    inverse: Callable[[A, A], A]
    log_hazard: Callable[[A, A], A]


def _exponentiated_hazard(w: A, a: A) -> A:
    y = a + flip(w)  # log(-log F)
    odds = np.exp(flip(y)) - np.exp(y)
    direct = a + odds + np.where(w < -35, 0, w - np.exp(np.clip(w, -35, 700)) - log_cdf(w))
    return np.where((y < -18) & (w > 2.89), w, direct)


def _gamma_clock(w: A, a: A) -> A:
    k, x = np.exp(a), np.exp(w)
    lower, upper = special.gammainc(k, x), special.gammaincc(k, x)
    first_term = k * w - x - special.gammaln(k + 1) + np.log1p(x / np.maximum(k + 1 - x, 1))
    below = np.where(
        (lower > 1e-300) & (w > -700), np.log(-np.log1p(-lower)), flip(np.log(-first_term))
    )
    far = x - (k - 1) * w + special.gammaln(k) + np.log1p(-(k - 1) / x)
    above = np.log(np.where(upper > 1e-300, -np.log(upper), far))
    return np.where(w > 700, w, np.where((lower < 0.5) | (w < -700), below, above))


def _gamma_inverse(y: A, a: A) -> A:
    k = np.exp(a)
    x = np.where(
        y < 0,
        special.gammaincinv(k, np.exp(log_cdf(y))),
        special.gammainccinv(k, np.exp(-np.exp(y))),
    )
    return np.where(x > 1e-200, np.log(x), (log_cdf(y) + special.gammaln(k + 1)) / k)


EXTREME = Shape(lambda w, a: w, lambda y, a: y, lambda w, a: w)
BURR = Shape(
    lambda w, a: a + log_softplus(w),
    lambda y, a: log_expm1_exp(y - a),
    lambda w, a: a - softplus(-w),
)
EXPONENTIATED = Shape(
    lambda w, a: np.where(w > 30, w, flip(a + flip(w))),
    lambda y, a: flip(flip(y) - a),
    _exponentiated_hazard,
)
NORMAL = Shape(
    lambda w, a: np.where(w < -8, special.log_ndtr(w), np.log(-special.log_ndtr(-w))),
    lambda y, a: -special.ndtri_exp(-np.exp(y)),
    lambda w, a: -np.log(special.erfcx(w / 2**0.5) * (np.pi / 2) ** 0.5),
)
GAMMA = Shape(
    _gamma_clock,
    _gamma_inverse,
    lambda w, a: (
        np.exp(a) * w - np.exp(w) - special.gammaln(np.exp(a)) + np.exp(_gamma_clock(w, a))
    ),
)
FRECHET = Shape(
    lambda w, a: flip(-w), lambda y, a: -flip(y), lambda w, a: -w - np.exp(-w) + np.exp(flip(-w))
)
DAGUM = Shape(
    lambda w, a: flip(a + log_softplus(-w)),
    lambda y, a: -log_expm1_exp(flip(y) - a),
    lambda w, a: (
        a - softplus(w) - np.exp(a + log_softplus(-w)) + np.exp(flip(a + log_softplus(-w)))
    ),
)


class Family:
    """Log time is location + W / slope. ``roles`` says what each parameter is to that.

    ``shapes`` is the range of the chart's shape coordinate, whose sinh is the log of the shape.
    """

    def __init__(
        self,
        life: jc.Lifetime,
        shape: Shape,
        roles: dict[str, str],
        shapes: tuple[float, float] = (-18, 18),
    ) -> None:
        self.life, self.shape, self.roles, self.names = life, shape, roles, list(roles)
        ranges = {"shape": np.arcsinh(shapes), "slope": (-7, 6), "spread": (-7, 6)}
        self.box = np.array([ranges[role] for role in list(roles.values())[:-1]]).reshape(-1, 2)

    def _parts(self, u: Parameters) -> tuple[A, A, A]:
        given = dict(zip(self.roles.values(), u, strict=True))
        zero = np.zeros(())
        slope = given.get("slope", -given.get("spread", zero))
        return given.get("shape", zero), slope, given.get("location", -given.get("rate", zero))

    def log_clock(self, u: Parameters, x: A) -> A:
        a, slope, location = self._parts(u)
        return self.shape.log_clock(np.exp(slope) * (x - location), a)

    def log_hazard(self, u: Parameters, x: A) -> A:
        a, slope, location = self._parts(u)
        return self.shape.log_hazard(np.exp(slope) * (x - location), a) + slope - x

    def log_time(self, u: Parameters, y: A) -> A:
        a, slope, location = self._parts(u)
        return location + self.shape.inverse(y, a) / np.exp(slope)

    def last(self, outer: Parameters, y: A, x: A) -> A:
        """The last parameter at which log H is y at log time x."""
        location = x - self.log_time([*outer, np.zeros(())], y)
        return -location if "rate" in self.roles.values() else location

    def chart(self, coordinates: Parameters, x: A) -> list[A]:
        """All the parameters but the last."""
        given = dict(zip(self.roles.values(), coordinates, strict=False))
        a = np.sinh(given.get("shape", np.zeros(())))
        width = np.log(self.shape.inverse(np.zeros(()), a) - self.shape.inverse(-np.ones(()), a))
        made = {
            "shape": a,
            "slope": width - given.get("slope", 0),
            "spread": given.get("spread", a),
        }
        return [made[role] for role in given]


class Proportional(Family):
    """H = rate * G(t): the Gompertz, or with ``is_chen`` Chen's family."""

    def __init__(self, life: jc.Lifetime, is_chen: bool) -> None:
        super().__init__(life, EXTREME, {"shape": "slope", "rate": "rate"})
        self.is_chen, self.box = is_chen, np.array([[-9.0, 7.0] if is_chen else [-24.0, 8.0]])

    def log_clock(self, u: Parameters, x: A) -> A:
        return u[1] + (
            log_expm1_exp(np.exp(u[0]) * x) if self.is_chen else log_expm1_exp(u[0] + x) - u[0]
        )

    def log_hazard(self, u: Parameters, x: A) -> A:
        w = np.exp(u[0]) * x
        return u[1] + (u[0] + w - x + np.exp(w) if self.is_chen else np.exp(u[0] + x))

    def log_time(self, u: Parameters, y: A) -> A:
        if self.is_chen:
            return log_softplus(y - u[1]) / np.exp(u[0])
        return log_softplus(y - u[1] + u[0]) - u[0]

    def last(self, outer: Parameters, y: A, x: A) -> A:
        return y - self.log_clock([*outer, np.zeros(())], x)

    def chart(self, coordinates: Parameters, x: A) -> list[A]:
        return [coordinates[0] - (np.log(max(1, float(x))) if self.is_chen else x)]


class Lomax(jc.Lifetime):
    alpha: float = jc.positive()
    scale: float = jc.positive()

    def logsf(self, t: jax.Array) -> jax.Array:  # type: ignore[override]
        return -self.alpha * jnp.log1p(t / self.scale)


class Chen(jc.Lifetime):
    shape: float = jc.positive()
    rate: float = jc.positive()

    def cumulative_hazard(self, t: jax.Array) -> jax.Array:  # type: ignore[override]
        return self.rate * jnp.expm1(t**self.shape)


class Dagum(jc.Lifetime):
    a: float = jc.positive()
    p: float = jc.positive()
    scale: float = jc.positive()

    def logcdf(self, t: jax.Array) -> jax.Array:  # type: ignore[override]
        return -self.p * jax.nn.softplus(-self.a * jnp.log(t / self.scale))


_PLAIN = {"shape": "slope", "scale": "location"}
FAMILIES = {
    type(family.life).__name__: family
    for family in (
        Family(jc.Exponential(1.0), EXTREME, {"rate": "rate"}),
        Family(jc.Weibull(1.5, 1.0), EXTREME, _PLAIN),
        Family(jc.LogNormal(0.0, 0.8), NORMAL, {"sigma": "spread", "mu": "location"}),
        Family(jc.LogLogistic(2.0, 1.0), BURR, _PLAIN),
        Family(jc.Frechet(1.5, 1.0), FRECHET, _PLAIN),
        Family(jc.Gamma(2.0, 2.0), GAMMA, {"shape": "shape", "rate": "rate"}, (-9, 14)),
        Family(
            jc.GeneralizedExponential(2.0, 1.5),
            EXPONENTIATED,
            {"power": "shape", "rate": "rate"},
            (-9, 3000),
        ),
        Proportional(jc.Gompertz(1.5, 0.3), is_chen=False),
        Family(
            jc.ExponentiatedWeibull(0.8, 1.7),
            EXPONENTIATED,
            {"shape": "slope", "power": "shape", "scale": "location"},
            (-18, 1e5),
        ),
        Family(jc.BurrXII(2.0, 1.5), BURR, {"c": "slope", "k": "shape", "scale": "location"}),
        Family(Lomax(1.2, 1.0), BURR, {"alpha": "shape", "scale": "location"}),
        Proportional(Chen(0.6, 0.4), is_chen=True),
        Family(Dagum(2.0, 0.7, 1.0), DAGUM, {"a": "slope", "p": "shape", "scale": "location"}),
    )
}


class Sample(NamedTuple):
    """Log times, and the units that failed and were withdrawn at each."""

    x: A
    failed: A
    removed: A

    @property
    def middle(self) -> A:
        """The log time of a typical failure."""
        return np.median(self.x[self.failed > 0])

    def log_likelihood(self, family: Family, u: Parameters) -> A:
        shape = np.broadcast_shapes(*map(np.shape, u))
        total, rows = np.zeros(shape), max(1, 30_000 // int(np.prod(shape)))
        for i in range(0, len(self.x), rows):
            x, failed, removed = (c[i : i + rows].reshape(-1, *[1] * len(shape)) for c in self)
            hazards = np.where(failed > 0, family.log_hazard(u, x), 0)
            total += np.sum(hazards - (failed + removed) * np.exp(family.log_clock(u, x)), 0)
        return np.where(total < np.inf, total, -np.inf)
