"""All the settings of one study, in the form that its compiled program takes."""

from jax import Array

from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree, replaced
from jaxcens.core.traced_functions import TracedFunction
from jaxcens.fitting.model import Model
from jaxcens.intervals.targets import Targets
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import PaddedPlan
from jaxcens.studies.estimators import Estimator
from jaxcens.studies.posteriors import CREDIBLE, PosteriorSpec

QUICK = ("wald", "log", *CREDIBLE)


class StudySetup(Pytree):
    """A study's settings. A new value for a leaf does not compile a new program."""

    key: Array
    life: Lifetime
    padded: PaddedPlan  # or None, after ``for_analysis``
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
    posteriors: tuple[PosteriorSpec, ...]
    statistics: dict[str, TracedFunction]
    chunk: int = static()

    @property
    def has_bootstrap(self) -> bool:
        """Whether each replication is a batch in itself, of resamples."""
        return any(one.resampling for one in self.estimators)

    @property
    def is_quick(self) -> bool:
        """Whether the intervals take little work, once the fits and the posteriors are done."""
        return set(self.intervals) <= set(QUICK)

    @property
    def reads_plan(self) -> bool:
        """Whether some interval may need the plan, as well as the test that it gave."""
        return not set(self.intervals) <= {*QUICK, "profile"}

    def for_analysis(self) -> "StudySetup":
        """Without the plan if nothing reads it, so that plans of all kinds share one program."""
        return self if self.reads_plan else replaced(self, padded=None, plan=None)

    @property
    def largest(self) -> int:
        """The longest array that the user's functions hold for one replication."""
        programs = [
            *(x for one in self.estimators for x in one.users_functions.values()),
            *self.statistics.values(),
            *(x.function for x in self.targets.of),
        ]
        return max([1, *(program.largest for program in programs if program)])
