"""What every method of estimation has in common: a loss to minimise, and the intervals it earns."""

from collections.abc import Callable, Mapping
from typing import ClassVar, Protocol, Self

from jax import Array

from jaxcens.core.pytree import Pytree
from jaxcens.core.traced_functions import TracedFunction
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.preparing import padded_data
from jaxcens.data.requirements import require_exact
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.columns import columns_for

PENALTY_NOTE = (
    "The penalty acts as minus a log prior. Intervals cover less than they say if it pulls the "
    "estimates far from the truth."
)


class Coordinates(Protocol):
    """A family as a function of its free parameters' coordinates: what is used of a ``Model``."""

    @property
    def template(self) -> Lifetime: ...
    @property
    def free(self) -> tuple[str, ...]: ...
    def life(self, u: Array) -> Lifetime: ...


class Objective(Pytree):
    """A method of estimation. A new one writes ``loss``, and whatever else differs from here.

    The defaults suit a loss that behaves as minus a log-likelihood does, for exact failure times.
    ``penalty`` is a user's function of the lifetime, which is added to the loss.
    """

    penalty: TracedFunction | None = None

    name: ClassVar[str]  # as ``fit`` takes it
    is_likelihood: ClassVar[bool] = False
    keeps_one_peak: ClassVar[bool] = True  # wherever the family's likelihood has only one
    takes_padding: ClassVar[bool] = True  # empty rows leave the loss as it is
    takes_penalty: ClassVar[bool] = True  # and ``precision`` then allows for it
    # The interval methods that are not right for its estimates, and what to use in their place.
    refused_intervals: ClassVar[Mapping[str, str]] = dict.fromkeys(
        ("profile", "calibrated"), "use 'log', 'pivotal' or a bootstrap"
    )

    def loss(self, life: Lifetime, rows: Rows) -> Array:
        """The number that a fit minimises, before any penalty."""
        raise NotImplementedError

    def penalised_loss(self, life: Lifetime, rows: Rows) -> Array:
        """The loss plus any penalty."""
        loss = self.loss(life, rows)
        return loss if self.penalty is None else loss + self.penalty(life)

    def check(self, family: type[Lifetime], data: LifeTest) -> None:
        """Refuse a family or data that the method cannot serve."""
        require_exact(data, f"method {self.name!r}", "use the likelihood")

    def for_family(self, family: Coordinates, data: LifeTest) -> Self:
        """The objective with whatever it must learn of a family, at the covariates of some data."""
        return self

    def prepared(self, family: type[Lifetime], data: LifeTest) -> LifeTest:
        """A user's test as compiled code takes it: padded, with only the columns that are read."""
        return padded_data(columns_for(family, data))

    def rows(self, data: LifeTest) -> Rows:
        """A prepared or simulated test in the form that ``loss`` takes."""
        return Rows.of(data)

    def precision(
        self, hessian: Array, rows: Rows, life_at: Callable[[Array], Lifetime], estimate: Array
    ) -> Array:
        """The inverse of the covariance of an estimate, at which the loss has this Hessian.

        ``life_at`` gives the lifetime at any coordinates.
        """
        return hessian

    def traced_for(self, life: Lifetime, data: LifeTest) -> Self:
        """The objective with any user's function traced for tests with the shapes of ``data``."""
        return self

    def compilable(self) -> Self:
        """The objective without any Python function that it keeps only to trace again."""
        return self

    def check_unchanged(self, life: Lifetime, data: LifeTest) -> None:
        """Refuse to go on if tracing for these data would no longer give this objective."""

    def rescaled(self, curvature: Callable[[], Array]) -> Self:
        """The objective on a log-likelihood's scale, given the size of its second derivatives."""
        return self

    @property
    def users_functions(self) -> dict[str, TracedFunction]:
        """The user's own code in it. A family's claims about its likelihood then do not hold."""
        return {} if self.penalty is None else {"penalty": self.penalty}

    @property
    def label(self) -> str:
        """The name that a fit reports as its ``method``."""
        return self.name if self.penalty is None else f"penalised-{self.name}"

    @property
    def in_words(self) -> str:
        """What a fit is said to be by, in its title."""
        return f"maximum {self.label.replace('-', ' ')}"

    @property
    def note(self) -> str | None:
        """What a user should know of its standard errors and intervals."""
        return None if self.penalty is None else PENALTY_NOTE

    def check_interval(self, method: str) -> None:
        """Refuse an interval method that is not right for these estimates."""
        if advice := self.refused_intervals.get(method):
            raise ValueError(
                f"method {method!r} needs a fit by likelihood, not by {self.name}: {advice}"
            )
