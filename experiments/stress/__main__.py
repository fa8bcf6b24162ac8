"""``python -m experiments.stress [--part profiles|posteriors] [FAMILY ...]``."""

import argparse
import collections
import itertools
import sys
from collections.abc import Iterator

import jax
import numpy as np

from experiments.stress.families import FAMILIES
from experiments.stress.trials import (
    KINDS,
    PRIORS,
    SIZES,
    Case,
    Verdict,
    posterior_trial,
    profile_trial,
)


def profiles(name: str, seed: int) -> Iterator[Verdict]:
    """Two samples of each size and kind."""
    for m, kind, repeat in itertools.product(SIZES, KINDS, (2 * seed, 2 * seed + 1)):
        yield from profile_trial(Case(name, m, kind, repeat))


def posteriors(name: str, seed: int) -> Iterator[Verdict]:
    """Two samples for each size and prior, or one for three parameters. The kinds take turns."""
    repeats = range(2 if len(FAMILIES[name].names) < 3 else 1)
    for i, (m, prior, _) in enumerate(itertools.product(SIZES, PRIORS, repeats)):
        kind = KINDS[(i + list(FAMILIES).index(name)) % len(KINDS)]
        yield posterior_trial(Case(name, m, kind, seed), prior)


def main() -> None:
    parts = {"profiles": profiles, "posteriors": posteriors}
    parser = argparse.ArgumentParser(description="Check hard samples against a NumPy reference.")
    parser.add_argument(
        "families", nargs="*", metavar="FAMILY", help=f"any of {', '.join(FAMILIES)}"
    )
    parser.add_argument("--part", choices=parts, help="by default both")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    np.set_printoptions(precision=5, linewidth=200)
    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for name in arguments.families or FAMILIES:
        for part in [arguments.part] if arguments.part else parts:
            for verdict in parts[part](name, arguments.seed):
                counts["statuses" if verdict.what == "status" else part][verdict.outcome] += 1
                if verdict.outcome != "right":
                    figures = (str(x).replace("\n", "") for x in verdict[3:])
                    print(
                        *verdict.case,
                        verdict.what,
                        verdict.outcome,
                        *figures,
                        sep=" | ",
                        flush=True,
                    )
        print(f"After {name}:", {part: dict(count) for part, count in counts.items()}, flush=True)
        jax.clear_caches()
    sys.exit(any(count["wrong"] for count in counts.values()))


if __name__ == "__main__":
    main()
