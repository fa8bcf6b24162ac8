"""Split a function of two arguments, so that the work on the first alone is done only once."""

from collections.abc import Callable, Iterable, Sequence

import jax
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Var

from jaxcens.core.jaxprs import evaluate, parts_of
from jaxcens.core.types import Tree
from jaxcens.numerics.rewrite import merged_outputs

_VIEWS = lax.slice_p, lax.squeeze_p, lax.broadcast_in_dim_p, lax.reshape_p


class Stages:
    """``f(early, late)`` as ``second(first(early), late)``, for results that need no derivative.

    XLA does not lift such work out of a loop, and may even repeat it for each element of an array.
    The arguments given here only set the shapes. ``second`` gives the leaves of the result.
    """

    def __init__(self, f: Callable[[Tree, Tree], object], early: object, late: object) -> None:
        traced = jax.make_jaxpr(lambda *x: merged_outputs(f, *x)[0])(early, late)
        program, constants = parts_of(traced)
        count = len(jax.tree.leaves(early))
        self._early, self._late = program.invars[:count], program.invars[count:]
        self._constants = dict(zip(program.constvars, constants, strict=True))
        self._steps, self._results = program.eqns, program.outvars
        self._varying = _following(self._steps, self._late)
        # Plain numbers stay in the second stage, and so does taking one entry of an array.
        known = _following(self._steps, [*self._early, *program.constvars]) - self._varying
        known -= {x for step in self._steps if step.primitive in _VIEWS for x in step.outvars}
        self._later = _leading_to(self._steps, self._results, known)
        read = _variables([*(x for step in self._later for x in step.invars), *self._results])
        self._passed = [x for x in dict.fromkeys(read) if x in known - set(program.constvars)]

    @property
    def outputs(self) -> int:
        """How many arrays ``second`` gives."""
        return len(self._results)

    @property
    def is_elementwise(self) -> bool:
        """Whether all that depends on the later argument is a single number."""
        made = (x for step in self._later for x in step.outvars if x in self._varying)
        return all(getattr(x.aval, "shape", None) == () for x in made)

    def first(self, early: object) -> list[Array]:
        """What the second stage needs of the earlier argument."""
        given = dict(zip(self._early, jax.tree.leaves(early), strict=True))
        return _run(
            _leading_to(self._steps, self._passed, set()), self._constants | given, self._passed
        )

    def second(self, passed: Sequence[Array], late: object) -> list[Array]:
        """The result, from that of the first stage and the later argument."""
        given = zip([*self._passed, *self._late], [*passed, *jax.tree.leaves(late)], strict=True)
        return _run(self._later, self._constants | dict(given), self._results)


def hoisted(f: Callable[[Tree], Tree], example: Tree) -> Callable[[Tree], Tree]:
    """``f``, with all the work that does not depend on its argument done now.

    It then closes over just the numbers that it needs: ``x[2]``, say, and not the whole of ``x``.
    """
    traced, shapes = jax.make_jaxpr(lambda x: f(x), return_shape=True)(example)
    program, constants = parts_of(traced)
    known = dict(zip(program.constvars, constants, strict=True))
    varying = _following(program.eqns, program.invars)
    later = [step for step in program.eqns if not varying.isdisjoint(step.outvars)]
    read = [*(x for step in later for x in step.invars), *program.outvars]
    passed = [x for x in _variables(read) if x not in varying]
    values = _run(_leading_to(program.eqns, passed, set()), known, passed)

    def rest(argument: Tree) -> Tree:
        given = zip([*passed, *program.invars], [*values, *jax.tree.leaves(argument)], strict=True)
        return jax.tree.unflatten(
            jax.tree.structure(shapes), _run(later, dict(given), program.outvars)
        )

    return rest


def _run(steps: list[JaxprEqn], values: dict[Var, Array], wanted: Tree) -> list[Array]:
    def read(atoms: Iterable[Tree]) -> list[Array]:
        return [x.val if isinstance(x, Literal) else values[x] for x in atoms]

    for step in steps:
        values.update(zip(step.outvars, evaluate(step, read(step.invars)), strict=True))
    return read(wanted)


def _variables(atoms: Iterable[Tree]) -> list[Var]:
    return [x for x in atoms if not isinstance(x, Literal)]


def _following(steps: list[JaxprEqn], sources: Iterable[Var]) -> set[Var]:
    """The sources, and every variable that depends on one."""
    found = set(sources)
    for step in steps:
        if not found.isdisjoint(_variables(step.invars)):
            found.update(step.outvars)
    return found


def _leading_to(steps: list[JaxprEqn], results: Iterable[Tree], known: set[Var]) -> list[JaxprEqn]:
    """The steps that the results need, if some variables are known already."""
    needed, kept = set(_variables(results)) - known, []
    for step in reversed(steps):
        if not needed.isdisjoint(step.outvars):
            kept.append(step)
            needed.update(x for x in _variables(step.invars) if x not in known)
    return kept[::-1]
