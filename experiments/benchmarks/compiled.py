"""The practical limit: Newton's method in Numba, with derivatives worked out by hand.

Each family's function takes log parameters u, one test's log times x and its removals r. It fills
in the gradient g and the Hessian h of the log-likelihood, and returns its value.
"""

import math
from typing import Any

import numba
import numpy as np
from numpy import ndarray

jit = numba.njit(fastmath={"contract", "reassoc", "arcp"}, error_model="numpy")


@jit
def weibull(u: ndarray, x: ndarray, r: ndarray, g: ndarray, h: ndarray) -> float:
    shape, m = math.exp(u[0]), len(x)
    total = s0 = s1 = s2 = 0.0
    for i in range(m):
        y = shape * (x[i] - u[1])
        w = (1 + r[i]) * math.exp(y)
        total, s0, s1, s2 = total + y, s0 + w, s1 + w * y, s2 + w * y * y
    g[0], g[1] = m + total - s1, shape * (s0 - m)
    h[0, 0], h[1, 0], h[1, 1] = total - s1 - s2, shape * (s0 + s1 - m), -shape * shape * s0
    return m * u[0] + total - s0


@jit
def exponentiated(u: ndarray, x: ndarray, r: ndarray, g: ndarray, h: ndarray) -> float:
    """With two parameters the scale is 1."""
    shape, power, m, scaled = math.exp(u[0]), math.exp(u[1]), len(x), len(u) == 3
    value, g[:], h[:] = m * (u[0] + u[1]), 0.0, 0.0
    g[0] = g[1] = m
    for i in range(m):
        y = shape * (x[i] - u[2] if scaled else x[i])
        z = math.exp(y)
        base = -math.expm1(-z)
        log_base = math.log(base)
        log_cdf, slope = power * log_base, z * (1 - base) / base
        value += y - z + log_cdf - log_base
        pull, stiff = 1.0, 0.0
        if r[i]:
            survival = -math.expm1(log_cdf)
            odds = (1 - survival) / survival
            value += r[i] * math.log(survival)
            pull, stiff = 1 - r[i] * odds, r[i] * odds * (1 + odds)
        # Derivatives in y = log z and in the log power; the chain rule does the rest.
        dy = 1 - z + (power * pull - 1) * slope
        dyy = -z + (power * pull - 1) * slope * (1 - z - slope) - stiff * (power * slope) ** 2
        mixed = pull - stiff * log_cdf
        g[0] += dy * y
        g[1] += pull * log_cdf
        h[0, 0] += (dyy * y + dy) * y
        h[1, 0] += power * slope * mixed * y
        h[1, 1] += mixed * log_cdf
        if scaled:
            g[2] -= shape * dy
            h[2, 0] -= shape * (dyy * y + dy)
            h[2, 1] -= shape * power * slope * mixed
            h[2, 2] += shape * shape * dyy
    return value


@jit
def _polygammas(a: float) -> tuple[float, float]:
    first = second = 0.0
    while a < 15:
        first, second, a = first - 1 / a, second + 1 / a**2, a + 1
    s = 1 / a**2
    first += math.log(a) - 0.5 / a - s * (1 / 12 - s * (1 / 120 - s / 252))
    return first, second + s / 2 + (1 + s * (1 / 6 - s * (1 / 30 - s / 42))) / a


@jit
def gamma(u: ndarray, x: ndarray, r: ndarray, g: ndarray, h: ndarray) -> float:
    a = math.exp(u[0])
    (digamma, trigamma), log_gamma = _polygammas(a), math.lgamma(a)
    value = da = dy = daa = day = dyy = 0.0
    for i in range(len(x)):
        y = x[i] + u[1]
        z, lead = math.exp(y), y - digamma
        log_density = a * y - z - log_gamma
        value, da, dy = value + log_density, da + lead, dy + a - z
        daa, day, dyy = daa - trigamma, day + 1, dyy - z
        if r[i]:  # the series for the lower tail, differentiated term by term
            density = math.exp(log_density)
            term, c, e, k, p0, p1, p2 = (
                density / a,
                lead - 1 / a,
                1 / a**2 - trigamma,
                0,
                0.0,
                0.0,
                0.0,
            )
            while term > 1e-17 * p0 and k < 1000:
                p0, p1, p2, k = p0 + term, p1 + term * c, p2 + term * (c * c + e), k + 1
                term, c, e = term * z / (a + k), c - 1 / (a + k), e + 1 / (a + k) ** 2
            qa, qy = p1 / (1 - p0), density / (1 - p0)
            value, da, dy = value + r[i] * math.log(1 - p0), da - r[i] * qa, dy - r[i] * qy
            daa -= r[i] * (p2 / (1 - p0) + qa * qa)
            day, dyy = day - r[i] * qy * (lead + qa), dyy - r[i] * qy * (a - z + qy)
    g[0], g[1] = a * da, dy
    h[0, 0], h[1, 0], h[1, 1] = a * da + a * a * daa, a * day, dyy
    return value


@jit
def lognormal(u: ndarray, x: ndarray, r: ndarray, g: ndarray, h: ndarray) -> float:
    """The first log parameter is mu itself: the log of the median."""
    precision = math.exp(-u[1])
    value = dz = dz_z = dzz = dzz_z = dzz_zz = 0.0
    for i in range(len(x)):
        z = (x[i] - u[0]) * precision
        value, slope, bend = value - z * z / 2, -z, -1.0
        if r[i]:
            survival = math.erfc(z / math.sqrt(2)) / 2
            hazard = math.exp(-z * z / 2) / math.sqrt(2 * math.pi) / survival
            value += r[i] * math.log(survival)
            slope, bend = slope - r[i] * hazard, bend - r[i] * hazard * (hazard - z)
        dz, dz_z = dz + slope, dz_z + slope * z
        dzz, dzz_z, dzz_zz = dzz + bend, dzz_z + bend * z, dzz_zz + bend * z * z
    g[0], g[1] = -precision * dz, -len(x) - dz_z
    h[0, 0], h[1, 0], h[1, 1] = precision**2 * dzz, precision * (dzz_z + dz), dzz_zz + dz_z
    return value - len(x) * u[1]


@jit
def lindley(u: ndarray, t: ndarray, r: ndarray, g: ndarray, h: ndarray) -> float:
    """This one takes the times themselves."""
    rate, m = math.exp(u[0]), len(t)
    units = exposure = logs = shares = squares = 0.0
    for i in range(m):
        units, exposure = units + 1 + r[i], exposure + (1 + r[i]) * rate * t[i]
        if r[i]:
            rise = rate * (1 + t[i])
            share = rise / (1 + rise)
            logs += r[i] * math.log(1 + rise)
            shares, squares = shares + r[i] * share, squares + r[i] * share * share
    whole = rate / (1 + rate)
    g[0] = 2 * m - units * whole - exposure + shares
    h[0, 0] = -units * whole * (1 - whole) - exposure + shares - squares
    return 2 * m * u[0] - units * math.log(1 + rate) - exposure + logs


@jit
def _newton_step(g: ndarray, h: ndarray, step: ndarray) -> bool:
    """Solve -h step = g by L D L' in place, reflecting bad pivots. Says whether none was bad."""
    size, definite = len(g), True
    for i in range(size):
        pivot, step[i] = -h[i, i], g[i]
        for j in range(i):
            entry = -h[i, j]
            for k in range(j):
                entry -= h[i, k] * h[j, k] * h[k, k]
            h[i, j] = entry / h[j, j]
            pivot -= h[i, j] * entry
            step[i] -= h[i, j] * step[j]
        definite, h[i, i] = definite and pivot > 0, abs(pivot)
    for i in range(size - 1, -1, -1):
        step[i] /= h[i, i]
        for j in range(i + 1, size):
            step[i] -= h[j, i] * step[j]
    return definite


def fitter(family: Any) -> Any:
    """A parallel loop over tests, with the start and the tolerance that a study uses."""
    in_logs = family is not lindley

    @jit
    def fit_block(start: ndarray, times: ndarray, removed: ndarray, out: ndarray) -> None:
        size = len(start)
        u, g, step, h = start.copy(), np.empty(size), np.empty(size), np.empty((size, size))
        x = np.empty(times.shape[1])
        for row in range(len(times)):
            for i in range(len(x)):
                x[i] = math.log(times[row, i]) if in_logs else times[row, i]
            u[:], best, out[row], r = start, -np.inf, np.nan, removed[row]
            for _ in range(300):
                value = family(u, x, r, g, h)
                if not value >= best - 1e-11:
                    for i in range(size):
                        u[i], step[i] = u[i] - 0.7 * step[i], 0.3 * step[i]
                    continue
                best, definite, gain, length = value, _newton_step(g, h, step), 0.0, 1.0
                for i in range(size):
                    gain, length = gain + g[i] * step[i], max(length, abs(step[i]))
                for i in range(size):
                    step[i] /= length
                    u[i] += step[i]
                if gain < 2e-12:
                    for i in range(size):
                        out[row, i] = math.exp(u[i]) if definite and length == 1 else np.nan
                    break

    @numba.njit(parallel=True)
    def fit_all(start: ndarray, times: ndarray, removed: ndarray) -> ndarray:
        out = np.empty((len(times), len(start)))
        for block in numba.prange(-(-len(times) // 256)):
            a, b = 256 * block, 256 * (block + 1)
            fit_block(start, times[a:b], removed[a:b], out[a:b])
        return out

    return fit_all
