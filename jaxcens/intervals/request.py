"""One question put to the interval methods, with the simulations that they share."""

import dataclasses
import functools
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxcens.bayes.posterior import Posterior
from jaxcens.bayes.priors import Prior
from jaxcens.core.checks import as_key, whole_number
from jaxcens.core.reporting.interval import normal_quantiles, tails_of
from jaxcens.core.types import AnyArray, Scalar
from jaxcens.fitting.plan_checks import Replay, check_replay
from jaxcens.fitting.replay import for_replay, masked_share, replay
from jaxcens.fitting.result import Fit
from jaxcens.intervals.calibrated import Calibration, ThresholdTable, asked_ends, calibrate
from jaxcens.intervals.pivotal import Pivots
from jaxcens.intervals.signed_roots import RootSimulation
from jaxcens.intervals.targets import Targets
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import PaddedPlan


class Tables(NamedTuple):
    """What a study simulates once, because it is the same for every replication."""

    thresholds: ThresholdTable | None = None
    pivots: Pivots | None = None


@dataclasses.dataclass
class IntervalRequest:
    """All that a method may need. Methods asked the same question share its costly parts."""

    fit: Fit
    targets: Targets
    level: Scalar  # of the central interval
    plan: Plan | None
    key: Array | None
    resamples: int
    prior: Prior | None
    side: str
    padded: PaddedPlan | None = None  # the plan ready to be run, if the caller has that
    tables: Tables = dataclasses.field(default_factory=Tables)
    # What the method that answered has to report.
    failed: Array | None = None  # resamples
    is_exact: np.ndarray | None = None  # by entry, for a method that is so only at times
    note: str | None = None

    @property
    def tails(self) -> Array:
        return tails_of(self.level)

    @property
    def z(self) -> AnyArray:
        return normal_quantiles(self.level)

    @functools.cached_property
    def source(self) -> Replay:
        """The plan to replay."""
        if self.padded is not None:
            return Replay(cast(Plan, self.plan), self.padded)
        source = check_replay(self.fit, self.plan, self.key)
        self.note = source.note
        return source

    @functools.cached_property
    def refits(self) -> Fit:
        """The fits to tests that are simulated under this one."""
        padded, key = self.source.padded, cast(Array, self.key)
        fit = for_replay(self.fit, padded, key) if self.padded is None else self.fit
        refits = replay(fit, padded, key, self.resamples)
        self.failed = (~refits.converged).sum()
        return refits

    @functools.cached_property
    def roots(self) -> RootSimulation:
        """How to simulate the signed roots of the likelihood ratio."""
        model, padded, key = self.fit.model, self.source.padded, as_key(self.key)
        count = whole_number("resamples", self.resamples)
        return RootSimulation(
            model, self.targets, padded, key, self.tails, masked_share(self.fit), count
        )

    @functools.cached_property
    def calibration(self) -> Calibration:
        """The calibrated interval."""
        ignores_time = self.padded is None and self.source.plan.ignores_time()
        table = self.tables.thresholds
        return calibrate(self.fit, self.roots, asked_ends(self.side), ignores_time, table)

    @functools.cached_property
    def posterior(self) -> Posterior:
        if self.prior is None:
            raise ValueError("the methods credible and hpd need a prior")
        return Posterior.of(self.fit.model, self.fit.data, self.prior, key=self.key)
