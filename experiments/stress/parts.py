"""The samples that each part of the experiment tries, and the count of its verdicts."""

import collections
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from experiments.stress.families import FAMILIES
from experiments.stress.model_trials import ROWS, ModelCase, model_trial
from experiments.stress.models import MODELS
from experiments.stress.posterior_trials import PRIORS, built_posterior_trial, posterior_trial
from experiments.stress.trials import KINDS, SIZES, Case, Verdict, profile_trial

Counts = collections.Counter[tuple[str, str]]


def profiles(name: str, seed: int) -> Iterator[Verdict]:
    """A right-censored sample of each size and kind; of every third, for three parameters."""
    step = 1 if len(FAMILIES[name].names) < 3 else 3  # whose reference takes ten times as long
    for m, kind in list(itertools.product(SIZES, KINDS))[seed % step :: step]:
        yield from profile_trial(Case(name, m, kind, seed))


def models(name: str, seed: int) -> Iterator[Verdict]:
    """Samples of each size and kind of row. Plain families have had right-censored ones."""
    model = MODELS[name]
    kinds = ROWS[1:] if name.endswith("rows") else ROWS
    for rows, n, repeat in itertools.product(kinds, model.sizes, range(model.repeats)):
        yield from model_trial(ModelCase(name, n, rows, 100 * seed + repeat))


def posteriors(name: str, seed: int) -> Iterator[Verdict]:
    """Two samples for each size and prior, or one for three parameters. The kinds take turns."""
    repeats = range(2 if len(FAMILIES[name].names) < 3 else 1)
    for i, (m, prior, _) in enumerate(itertools.product(SIZES, PRIORS, repeats)):
        kind = KINDS[(i + list(FAMILIES).index(name)) % len(KINDS)]
        yield from posterior_trial(Case(name, m, kind, seed), prior)


def built_posteriors(name: str, seed: int) -> Iterator[Verdict]:
    """Samples of each size, under each prior: right-censored ones, and inspected ones."""
    kinds = [ROWS[0], ROWS[0], ROWS[0] if name.startswith(("shifted", "competing")) else ROWS[3]]
    for (i, rows), n, prior in itertools.product(enumerate(kinds), MODELS[name].sizes, PRIORS):
        repeat = 100 * seed + 10 * i + PRIORS.index(prior)
        yield from built_posterior_trial(ModelCase(name, n, rows, repeat), prior)


_SHARED = "competing, one shape"
_BUILT = ["regression", "step stress", _SHARED, "limited", "shifted exponential", "shifted Weibull"]
PARTS = {
    "models": (models, [name for name in MODELS if name != _SHARED]),
    "profiles": (profiles, list(FAMILIES)),
    "posteriors": (posteriors, list(FAMILIES)),
    "built-posteriors": (built_posteriors, _BUILT),
}
"""Each part's trials, and the families that it tries them on."""


def run(task: tuple[str, str, int]) -> Counts:
    """One part for one family. Print each verdict that is not right, and count them all."""
    part, name, seed = task
    jax.config.update("jax_enable_x64", True)
    np.set_printoptions(precision=5, linewidth=200)
    counts = Counts()
    for verdict in PARTS[part][0](name, seed):
        what = "statuses" if verdict.what == "status" else part
        counts[what + " in a study" * verdict.what.endswith("study"), verdict.outcome] += 1
        if verdict.outcome != "right":
            figures = (str(x).replace("\n", "") for x in verdict[1:])
            print(*verdict.case, *figures, sep=" | ", flush=True)
    print(f"{name}: {in_words(counts)}", flush=True)
    return counts


def in_words(counts: Counts) -> str:
    return "; ".join(f"{what} {outcome} {n}" for (what, outcome), n in sorted(counts.items()))
