"""``study`` against other ways to fit the same tests. Only ours also forms intervals."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

import jaxcens as jc
from experiments.benchmarks import compiled, peers, sampling
from experiments.benchmarks.timing import KEY, seconds

PLAN = jc.BinomialRemovals(50, 25, 0.1)
SIZES = (40, 20), (50, 25), (60, 30), (70, 35)
PEER_FITS, ROUNDS = 20, 5
BLAS = ThreadpoolController()


class UserWeibull(jc.Lifetime):
    shape: float = jc.positive()
    scale: float = jc.positive()

    def cumulative_hazard(self, t: Any) -> Any:
        return (t / self.scale) ** self.shape


class UserEW(jc.Lifetime):
    shape: float = jc.positive()
    power: float = jc.positive()

    def cumulative_hazard(self, t: Any) -> Any:
        return -jnp.log1p(-((-jnp.expm1(-(t**self.shape))) ** self.power))


class Lindley(jc.Lifetime):
    rate: float = jc.positive()

    def cumulative_hazard(self, t: Any) -> Any:
        return self.rate * t - jnp.log1p(self.rate * t / (1 + self.rate))


@dataclasses.dataclass
class Workload:
    life: jc.Lifetime
    by_hand: Any
    draw: Any
    count: int
    fixed: tuple[str, ...] = ()
    twin: jc.Lifetime | None = None


EW = jc.ExponentiatedWeibull(0.8, 1.7)
DRAW_EW = sampling.by_inversion(sampling.exponentiated_time)
WORKLOADS = {
    "EW, scale fixed": Workload(
        EW, compiled.exponentiated, DRAW_EW, 200_000, ("scale",), UserEW(0.8, 1.7)
    ),
    "Weibull": Workload(
        jc.Weibull(1.5, 1.0),
        compiled.weibull,
        sampling.by_inversion(sampling.weibull_time),
        200_000,
        twin=UserWeibull(1.5, 1.0),
    ),
    "EW, three parameters": Workload(EW, compiled.exponentiated, DRAW_EW, 32_768),
    "gamma": Workload(
        jc.Gamma(2.0, 1.0), compiled.gamma, sampling.by_units(sampling.gamma_life), 32_768
    ),
    "lognormal": Workload(
        jc.LogNormal(0.0, 1.0),
        compiled.lognormal,
        sampling.by_units(sampling.lognormal_life),
        98_304,
    ),
    "Lindley, a user's": Workload(
        Lindley(1.5), compiled.lindley, sampling.by_units(sampling.lindley_life), 200_000
    ),
}


def positive(values: dict[str, Any]) -> np.ndarray:
    """Parameters on the last axis, with the median in place of mu."""
    return np.transpose([np.exp(x) if name == "mu" else x for name, x in values.items()])


def estimates(study: jc.Study) -> np.ndarray:
    return positive(study.estimates or {})


def agreement(name: str, theirs: Any, ours: np.ndarray, rtol: float) -> str:
    """The share of our converged fits that another method matches. Too few stops the benchmark."""
    share = np.isclose(theirs, ours, rtol=rtol, atol=0).all(1)[np.isfinite(ours).all(1)].mean()
    if share < 0.75:
        raise SystemExit(f"{name} agrees on only {share:.0%} of fits")
    return f"{share:.2%} to {rtol:g}"


def fit_each(peer: peers.Peer, times: np.ndarray, removed: np.ndarray) -> list[Any]:
    with BLAS.limit(limits=1, user_api="blas"):
        return [peer(t, r) for t, r in zip(times, removed, strict=True)]


def measure(name: str, work: Workload) -> None:
    """Check every method's estimates, then time them in turns, so that all see the same machine."""
    study = functools.partial(jc.study, KEY, work.life, PLAN, work.count, fixed=work.fixed)
    compile_time = seconds(study) - seconds(study)
    kept = study(keep=True)
    ours, start = estimates(kept), np.log(positive(kept.truth))
    draw = jax.vmap(lambda i: jc.sample(jax.random.fold_in(KEY, i), work.life, PLAN))
    tests = jax.lax.map(draw, jnp.arange(work.count).reshape(-1, 64))
    times, removed = (np.array(x).reshape(work.count, -1) for x in (tests.times, tests.removed))

    fit_all, sample = compiled.fitter(work.by_hand), sampling.sampler(work.draw)
    loop = functools.partial(fit_all, start, times, removed)

    def whole() -> np.ndarray:
        return fit_all(start, *sample(np.exp(start), PLAN.n, PLAN.m, PLAN.p, work.count))

    gap = abs(np.nanmedian(whole(), 0) / np.nanmedian(ours, 0) - 1).max()
    entries: dict[str, tuple[Callable[[], Any], int, str]] = {
        "jaxcens": (study, work.count, f"{kept.failed} failed; compiles in {compile_time:.1f} s"),
        "Numba": (
            loop,
            work.count,
            agreement("Numba", loop(), ours, 1e-7),
        ),
        "Numba, sampling too": (whole, work.count, f"medians within {gap:.1%}"),
    }
    if work.twin:
        twin = functools.partial(jc.study, KEY, work.twin, PLAN, work.count)
        note = agreement("the twin", estimates(twin(keep=True)), ours, 1e-7)
        entries["user-defined twin"] = twin, work.count, note
    chosen = np.flatnonzero(np.isfinite(ours).all(1))[:PEER_FITS]
    for label, peer in (
        peers.LIBRARIES.get(name, {}) | {"L-BFGS-B": peers.lbfgsb(work.by_hand, start)}
    ).items():
        fits = functools.partial(fit_each, peer, times[chosen], removed[chosen])
        entries[label] = fits, PEER_FITS, agreement(label, fits(), ours[chosen], 1e-2)

    rounds = [[seconds(call) / count for call, count, _ in entries.values()] for _ in range(ROUNDS)]
    medians = np.median(rounds, axis=0)
    for (label, (_, _, note)), time in zip(entries.items(), medians, strict=True):
        print(
            f"| {name} | {label} | {1e6 * time:,.1f} | {time / medians[0]:,.2f} | {note} |",
            flush=True,
        )


def measure_sizes(name: str, work: Workload) -> None:
    """Numba's time over ours for the same job, at sizes on both sides of the usual one."""
    fit_all, sample = compiled.fitter(work.by_hand), sampling.sampler(work.draw)
    truth = positive({k: x for k, x in work.life.params.items() if k not in work.fixed})

    def ratio(n: int, m: int) -> float:
        plan = jc.BinomialRemovals(n, m, PLAN.p)
        calls = (
            lambda: fit_all(np.log(truth), *sample(truth, n, m, PLAN.p, work.count)),
            lambda: jc.study(KEY, work.life, plan, work.count, fixed=work.fixed),
        )
        rounds = [list(map(seconds, calls)) for _ in range(1 + ROUNDS)]  # the first compiles
        return float(np.divide(*np.median(rounds[1:], 0)))

    print(f"| {name} | {' | '.join(f'{ratio(*size):.2f}' for size in SIZES)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the peers warn about their own optimisers
    print("| workload | method | µs per fit | time over ours | agreement |\n|---|---|---|---|---|")
    for item in WORKLOADS.items():
        measure(*item)
    print(f"\n| n, m | {' | '.join(map(str, SIZES))} |\n{'|---' * (1 + len(SIZES))}|")
    for item in WORKLOADS.items():
        measure_sizes(*item)
