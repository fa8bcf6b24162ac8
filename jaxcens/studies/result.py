"""The results of studies."""

import math
from collections.abc import Callable

import numpy as np

from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.reporting.report import Report, Row
from jaxcens.core.types import Tree
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import Plan
from jaxcens.studies.checkpoint import Progress
from jaxcens.studies.measuring import FAILURES
from jaxcens.studies.setup import StudySetup

_BY_NAME = ("bias", "rmse", "variance", "mse")
_HEADINGS = {"variance": "mean_estimated_variance"}
_MOST_LOST = 0.01
BY_METHOD = ("coverage", "width")


class Study(Report, Pytree):
    """The result of ``study``: how an estimator and its intervals behave, where its fit converged.

    Attributes:
        truth: the true value of each quantity, by name.
        bias: the mean error, by quantity. So too ``mse`` and ``rmse``.
        variance: the mean estimated or posterior variance, by quantity.
        coverage: the share of intervals that hold the truth, by method and then by quantity.
        width: their mean width, in the same way.
        statistics: the mean of each of your statistics.
        mcse: the Monte Carlo standard error of each figure under the same keys, as in
            ``mcse["coverage"]["wald"]["shape"]``.
        failed: how many fits failed, which ``failures`` splits by status.
        missing: how many converged fits got no interval, by method and quantity.
        undefined: how many posteriors gave no estimate, by quantity.
        estimates: every estimate by quantity, if they were kept.

    >>> import jax, jaxcens as jc
    >>> result = jc.study(jax.random.key(0), jc.Exponential(1.0), jc.TypeII(20, 11), 100_000)
    >>> print(f"{result.coverage['wald']['rate']:.2f}", result.failed)
    0.95 0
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
    estimator: str = static(default="")
    undefined: dict[str, int] | None = None

    @property
    def mse(self) -> dict[str, float]:
        """The mean squared error."""
        return {name: root**2 for name, root in self.rmse.items()}

    @classmethod
    def of(
        cls, setup: StudySetup, index: int, life: Lifetime, plan: Plan, progress: Progress
    ) -> "Study":
        """For one of the estimators."""
        tally, one = progress.tally, setup.estimators[index]
        assert tally is not None

        def mean(*name: str) -> tuple[float, float]:
            column = one.column(*name)
            return tally.mean(*column) if column in tally.names else (math.nan, math.nan)

        def count(*name: str) -> int:
            return tally.count(*column) if (column := one.column(*name)) in tally.names else 0

        def total(*name: str) -> int:
            return round(np.nan_to_num(mean(*name)[0]) * count(*name))

        def lacking(*name: str) -> int:
            return good - count(*name)

        def root_mean(name: str) -> tuple[float, float]:
            square, error = mean("squared", name)
            return square**0.5, error / (2 * square**0.5) if square else 0.0

        def by_name(figure: Callable[..., Tree], *group: str) -> dict[str, Tree]:
            return {name: figure(*group, name) for name in one.names}

        methods = one.intervals
        pairs: dict[str, Tree] = {
            "bias": by_name(mean, "error"),
            "rmse": by_name(root_mean),
            "variance": by_name(mean, "variance"),
            **{kind: {m: by_name(mean, kind, m) for m in methods} for kind in BY_METHOD},
            "statistics": {name: tally.mean("statistic", name) for name in setup.statistics},
        }
        failures = {name: total("status", name) for name in FAILURES}
        good = progress.done - sum(failures.values())
        truth = dict(zip(setup.names, setup.truth.tolist(), strict=True))
        estimates = None
        if progress.errors:
            errors = np.concatenate(progress.errors, axis=1)[index * len(truth) :]
            pairs_by_name = zip(truth.items(), errors, strict=False)
            estimates = {k: value + error for (k, value), error in pairs_by_name if k in one.names}
        return cls(
            life=life,
            plan=plan,
            replications=progress.done,
            level=float(setup.level),
            side=setup.side,
            truth={name: truth[name] for name in one.names},
            **_pick(pairs, 0),
            mcse=_pick(pairs | {"mse": by_name(mean, "squared")}, 1),
            failed=progress.done - good,
            failures={name: number for name, number in failures.items() if number},
            missing={m: by_name(lacking, "coverage", m) for m in methods},
            failed_resamples=total("failed resamples"),
            estimates=estimates,
            estimator=one.label,
            undefined=by_name(lacking, "error") if one.place else None,
        )

    def _title(self) -> str:
        label = f"{self.estimator}: " * bool(self.estimator)
        return f"{label}{self.replications:,} replications of {self.life} under {self.plan}"

    def _rows(self) -> list[Row]:
        rows = []
        for name, truth in self.truth.items():
            for method in self.coverage or [None]:
                row: Row = {"quantity": name, "truth": truth}
                for kind in _BY_NAME:
                    row[kind] = getattr(self, kind)[name]
                    row[f"{kind}_mcse"] = self.mcse.get(kind, {}).get(name, math.nan)
                row |= {"undefined": self.undefined[name]} if self.undefined else {}
                for kind in BY_METHOD if method else ():
                    row |= {"method": method, kind: vars(self)[kind][method][name]}
                    row[f"{kind}_mcse"] = self.mcse[kind][method][name]
                rows.append(row | ({"missing": self.missing[method][name]} if method else {}))
        errors = self.mcse["statistics"]
        rows += [
            {"quantity": name, "mean": mean, "mean_mcse": errors[name]}
            for name, mean in self.statistics.items()
        ]
        counts = {"replications": self.replications, "failed": self.failed, **self.failures}
        label = {"estimator": self.estimator} if self.estimator else {}
        return [label | row | counts for row in rows]

    def _shown_rows(self) -> list[Row]:
        def shown(row: Row, name: str) -> object:
            error = row.get(f"{name}_mcse", math.nan)
            return f"{row[name]:.4g} ({error:.1g})" if math.isfinite(error) else row[name]

        # The title and the notes have these, and the MSE is the square of the RMSE.
        hidden = {"estimator", "replications", "failed", "mse", *self.failures}
        hidden |= {x for x in ("missing", "undefined") if not any(r.get(x) for r in self.rows())}
        return [
            {
                _HEADINGS.get(k, k): shown(row, k)
                for k in row
                if not (k.endswith("_mcse") or k in hidden)
            }
            for row in self.rows()
        ]

    def _notes(self) -> list[str]:
        side = "" if self.side == "both" else f", {self.side} bounds"
        notes = [f"Level {self.level:g}{side}. Monte Carlo standard errors are in brackets."]
        return notes + ["0 fits failed."] * (not self.failed) + losses_of(self)

    def _facts(self) -> Row:
        return vars(self) | {"life": repr(self.life), "plan": repr(self.plan), "mse": self.mse}


def _gaps(study: Study) -> list[tuple[str, int, str]]:
    """What was not found, in how many replications, and the figures that leave them out."""
    return [
        (f"the posterior gave no estimate of {name}", count, "bias and error")
        for name, count in (study.undefined or {}).items()
    ] + [
        (f"{method} gave no interval for {name}", count, "coverage and width")
        for method, counts in study.missing.items()
        for name, count in counts.items()
    ]


def _causes(study: Study) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in study.failures.items())


def losses_of(study: Study) -> list[str]:
    """A note for everything that a study's figures leave out."""
    notes = [f"{study.failed:,} fits failed and are left out: {_causes(study)}."] * bool(
        study.failed
    )
    if study.failed_resamples:
        notes.append(f"{study.failed_resamples:,} bootstrap resamples failed.")
    return notes + [f"{gap} in {count:,} replications." for gap, count, _ in _gaps(study) if count]


def cautions_of(study: Study) -> list[str]:
    """Warnings for figures that leave out so many replications that they may mislead."""
    most, where = _MOST_LOST * study.replications, f"for {study.life} under {study.plan}"
    where += f", by {study.estimator}" * bool(study.estimator)
    cautions = [
        f"{study.failed:,} of {study.replications:,} fits failed ({_causes(study)}) {where}. The "
        "figures leave them out, and so describe only the tests that could be fitted"
    ] * (study.failed > most)
    return cautions + [
        f"{gap} in {count:,} of {study.replications:,} replications {where}. Its {figures} leave "
        "them out"
        for gap, count, figures in _gaps(study)
        if count > most and not gap.startswith("distribution-free")
    ]


def _pick(pairs: Tree, index: int) -> Tree:
    if isinstance(pairs, dict):
        return {name: _pick(inner, index) for name, inner in pairs.items()}
    return pairs[index]
