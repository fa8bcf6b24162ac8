"""All the settings of one study, in the form that its compiled program takes."""

from jax import Array

from jaxcens.core.fields import static
from jaxcens.core.programs import Program
from jaxcens.core.pytree import Pytree
from jaxcens.fitting.model import Model
from jaxcens.intervals.methods import BOOTSTRAPS
from jaxcens.intervals.targets import Targets
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import Padded
from jaxcens.studies.beliefs import CREDIBLE, Belief
from jaxcens.studies.estimators import Estimator

QUICK = ("wald", "log", *CREDIBLE)


class Setup(Pytree):
    """A study's settings. A new value for a leaf does not compile a new program."""

    key: Array
    life: Lifetime
    padded: Padded
    plan: Plan | None  # as the user gave it, unless it is padded
    model: Model
    targets: Targets
    level: Array
    truth: Array
    names: tuple[str, ...] = static()
    intervals: tuple[str, ...] = static()
    side: str = static()
    resamples: int = static()
    estimators: tuple[Estimator, ...]
    beliefs: tuple[Belief, ...]
    statistics: dict[str, Program]
    chunk: int = static()

    @property
    def one_at_a_time(self) -> bool:
        """Whether each replication is a batch in itself, of resamples."""
        return any(method in BOOTSTRAPS for method in self.intervals)

    @property
    def is_quick(self) -> bool:
        """Whether the intervals take little work, once the fits and the posteriors are done."""
        return set(self.intervals) <= set(QUICK)

    @property
    def largest(self) -> int:
        """The longest array that the user's functions hold for one replication."""
        programs = [
            *(x for one in self.estimators for x in one.users_functions.values()),
            *self.statistics.values(),
            *(x.function for x in self.targets.of),
        ]
        return max([1, *(program.largest for program in programs if program)])
