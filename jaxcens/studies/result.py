"""The results of studies."""

import math
from collections.abc import Callable

import numpy as np

from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.report import Report, Row, shown_rows_of
from jaxcens.core.types import Tree
from jaxcens.fitting.status import code_name
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import Plan
from jaxcens.studies.checkpoint import Progress
from jaxcens.studies.kernel import FAILURE_CODES, Setup

_BY_NAME = ("bias", "rmse", "variance")
_HEADINGS = {"variance": "mean_estimated_variance"}
_MOST_LOST = 0.01
_BY_METHOD = ("coverage", "width")


class Study(Report, Pytree):
    """How an estimator and its intervals behave, over the replications whose fit converged.

    ``variance`` is the mean estimated variance. ``mcse`` has the Monte Carlo standard error of each
    figure under the same keys, as in ``mcse["coverage"]["wald"]["shape"]``. ``failures`` splits
    ``failed`` by status, and ``missing`` counts converged fits for which a method gave no interval.
    ``estimates`` is None unless they were kept.
    """

    life: Lifetime
    plan: Plan
    replications: int = static()
    level: float
    side: str = static()
    truth: dict[str, float]
    bias: dict[str, float]
    rmse: dict[str, float]
    variance: dict[str, float]
    coverage: dict[str, dict[str, float]]
    width: dict[str, dict[str, float]]
    statistics: dict[str, float]
    mcse: dict[str, Tree]
    failed: int
    failures: dict[str, int]
    missing: dict[str, dict[str, int]]
    failed_resamples: int
    estimates: dict[str, np.ndarray] | None

    @classmethod
    def of(cls, setup: Setup, life: Lifetime, plan: Plan, progress: Progress) -> "Study":
        tally = progress.tally
        assert tally is not None

        def mean(*name: str) -> tuple[float, float]:
            return tally.mean(*name) if name in tally.names else (math.nan, math.nan)

        def total(*name: str) -> int:
            return round(np.nan_to_num(mean(*name)[0]) * tally.count(*name))

        def root_mean(name: str) -> tuple[float, float]:
            square, error = mean("squared", name)
            return square**0.5, error / (2 * square**0.5) if square else 0.0

        def by_name(figure: Callable[..., Tree], *group: str) -> dict[str, Tree]:
            return {name: figure(*group, name) for name in setup.names}

        methods = [m for m in setup.intervals if ("width", m, setup.names[0]) in tally.names]
        pairs: dict[str, Tree] = {
            "bias": by_name(mean, "error"),
            "rmse": by_name(root_mean),
            "variance": by_name(mean, "variance"),
            **{kind: {m: by_name(mean, kind, m) for m in methods} for kind in _BY_METHOD},
            "statistics": {name: mean("statistic", name) for name in setup.statistics},
        }
        failures = {name: total("status", name) for name in map(code_name, FAILURE_CODES)}
        good = progress.done - sum(failures.values())
        truth = dict(zip(setup.names, setup.truth.tolist(), strict=True))
        estimates = None
        if progress.errors:
            errors = zip(truth.items(), np.concatenate(progress.errors, axis=1), strict=True)
            estimates = {name: value + error for (name, value), error in errors}
        return cls(
            life=life,
            plan=plan,
            replications=progress.done,
            level=float(setup.level),
            side=setup.side,
            truth=truth,
            **_pick(pairs, 0),
            mcse=_pick(pairs, 1),
            failed=progress.done - good,
            failures={name: count for name, count in failures.items() if count},
            missing={m: by_name(lambda *k: good - tally.count(*k), "coverage", m) for m in methods},
            failed_resamples=sum(total(*k) for k in tally.names if k == ("failed resamples",)),
            estimates=estimates,
        )

    def _title(self) -> str:
        return f"{self.replications:,} replications of {self.life} under {self.plan}"

    def _rows(self) -> list[Row]:
        rows = []
        for name, truth in self.truth.items():
            for method in self.coverage or [None]:
                row: Row = {"quantity": name, "truth": truth}
                for kind in _BY_NAME:
                    row |= {kind: vars(self)[kind][name], f"{kind}_mcse": self.mcse[kind][name]}
                for kind in _BY_METHOD if method else ():
                    row |= {"method": method, kind: vars(self)[kind][method][name]}
                    row[f"{kind}_mcse"] = self.mcse[kind][method][name]
                rows.append(row | ({"missing": self.missing[method][name]} if method else {}))
        errors = self.mcse["statistics"]
        rows += [
            {"quantity": name, "mean": mean, "mean_mcse": errors[name]}
            for name, mean in self.statistics.items()
        ]
        counts = {"replications": self.replications, "failed": self.failed, **self.failures}
        return [row | counts for row in rows]

    def _shown_rows(self) -> list[Row]:
        def shown(row: Row, name: str) -> Tree:
            error = row.get(f"{name}_mcse", math.nan)
            return f"{row[name]:.4g} ({error:.1g})" if math.isfinite(error) else row[name]

        hidden = {"missing", "replications", "failed", *self.failures}  # the notes have these
        return [
            {
                _HEADINGS.get(k, k): shown(row, k)
                for k in row
                if not (k.endswith("_mcse") or k in hidden)
            }
            for row in self.rows()
        ]

    def _notes(self) -> list[str]:
        causes = ", ".join(f"{count:,} {name}" for name, count in self.failures.items())
        notes = [
            f"Level {self.level:g}{'' if self.side == 'both' else f', {self.side} bounds'}. "
            "Monte Carlo standard errors are in brackets.",
            f"{self.failed:,} fits failed" + (f" and are left out: {causes}." if causes else "."),
        ]
        if self.failed_resamples:
            notes.append(f"{self.failed_resamples:,} bootstrap resamples failed.")
        return notes + [
            f"{method} gave no interval for {name} in {count:,} replications."
            for method, counts in self.missing.items()
            for name, count in counts.items()
            if count
        ]

    def _facts(self) -> Row:
        return vars(self) | {"life": repr(self.life), "plan": repr(self.plan)}


def cautions_of(study: Study) -> list[str]:
    """Warnings for figures that leave out so many replications that they may mislead."""
    most, where = _MOST_LOST * study.replications, f"for {study.life} under {study.plan}"
    causes = ", ".join(f"{count:,} {name}" for name, count in study.failures.items())
    cautions = [
        f"{study.failed:,} of {study.replications:,} fits failed ({causes}) {where}. The figures "
        "leave them out, and so describe only the tests that could be fitted"
    ] * (study.failed > most)
    return cautions + [
        f"{method} gave no interval for {name} in {count:,} of {study.replications:,} replications "
        f"{where}. Its coverage and width leave them out"
        for method, counts in study.missing.items()
        for name, count in counts.items()
        if count > most and method != "distribution-free"
    ]


def _pick(pairs: Tree, index: int) -> Tree:
    if isinstance(pairs, dict):
        return {name: _pick(inner, index) for name, inner in pairs.items()}
    return pairs[index]


class StudyGrid(Report, Pytree):
    """Several ``studies``, whose rows make one tidy table."""

    studies: list[Study]

    def _title(self) -> str:
        return f"{len(self.studies)} studies"

    def _labelled(self, rows_of: Callable[[Study], list[Row]]) -> list[Row]:
        return [
            {
                "family": type(study.life).__name__,
                "life": repr(study.life),
                "plan": repr(study.plan),
            }
            | {"n": study.plan.n, "m": study.plan.m, "failed": study.failed}
            | row
            for study in self.studies
            for row in rows_of(study)
        ]

    def _rows(self) -> list[Row]:
        return self._labelled(Study.rows)

    def _shown_rows(self) -> list[Row]:
        return self._labelled(shown_rows_of)
