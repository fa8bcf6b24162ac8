"""Checkpoints: a study's progress in one file, replaced atomically.

The file is a NumPy ``.npz`` archive with no pickled objects. ``header`` is JSON with the format
version, the study's description and the number of replications done. ``probe`` holds the column
means of the first few replications. ``sums`` is the tally, and ``errors`` has the estimates' errors
if the study keeps them.

The header's optional ``code`` has a digest of each of the user's functions. Digests are of traced
programs, which differ between releases of JAX and of this package, so they are compared only under
the same ``tracer``.
"""

import dataclasses
import functools
import json
import os
import secrets
import shutil
import warnings
import zipfile
from pathlib import Path

import jax
import numpy as np

from jaxcens.bayes.losses import OwnLoss
from jaxcens.bayes.prior_ranges import TracedRange
from jaxcens.core.checks import as_floats
from jaxcens.core.executable_cache import source_digest
from jaxcens.core.jaxprs import CALLS_BACK, fingerprint
from jaxcens.core.pytree import Pytree, replaced
from jaxcens.core.reporting.report import to_builtin
from jaxcens.core.traced_functions import TracedFunction
from jaxcens.core.types import AnyArray, Tree
from jaxcens.lifetimes.family_checks import retrace
from jaxcens.numerics.logspace import epsilon
from jaxcens.plans.base import Plan, retrace_plan
from jaxcens.studies.estimators import Estimator
from jaxcens.studies.kernel import run_chunks
from jaxcens.studies.posteriors import CREDIBLE
from jaxcens.studies.setup import StudySetup
from jaxcens.studies.tally import Name, Tally

FORMAT_VERSION = 1
_PROBE = 8
_PRIORS = ("Gamma(", "Beta(")
_MOST_REPLAYED = 32  # chunks


@dataclasses.dataclass
class Progress:
    """The first ``done`` replications."""

    done: int = 0
    tally: Tally | None = None
    errors: list[np.ndarray] = dataclasses.field(default_factory=list)


@dataclasses.dataclass
class Checkpoint:
    """The file of one particular study."""

    path: Path
    setup: StudySetup
    description: dict[str, object]
    code: dict[str, str]
    probe: Tally

    def load(self) -> Progress:
        """The progress on file, which is none if there is no file yet."""
        if not self.path.exists():
            if not self.path.resolve().parent.is_dir():
                raise ValueError(f"checkpoint {self.path} is in a folder that does not exist")
            return Progress()
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                version = header["format_version"]
                arrays = {name: archive[name] for name in archive.files}
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
            raise ValueError(f"checkpoint {self.path} is damaged, or is no checkpoint") from None
        if version != FORMAT_VERSION:
            raise ValueError(
                f"checkpoint {self.path} has format version {version}, and this release reads "
                f"version {FORMAT_VERSION}"
            )
        stored, mine = header["study"], json.loads(json.dumps(self.description))
        differences = [name for name in mine | stored if stored.get(name) != mine.get(name)]
        differences = differences or self._changed_code(header, arrays)
        if differences:
            raise ValueError(
                f"checkpoint {self.path} belongs to another study, with different "
                f"{', '.join(differences)}: delete it or choose another path"
            )
        errors = [arrays["errors"]] if "errors" in arrays else []
        return Progress(header["done"], replaced(self.probe, sums=arrays["sums"]), errors)

    def _changed_code(self, header: dict[str, Tree], arrays: dict[str, np.ndarray]) -> list[str]:
        """The user's functions that have changed: by their digests, or else by a new run."""
        stored = header.get("code", {})
        first, done = "results for the first replications", "results for the replications done"
        if stored.get("tracer") == _tracer():
            if not _agree(arrays["probe"], self.probe.sums[1], 0.25).all():
                return [first]
            digests = stored["digests"]
            changed = [x for x in digests | self.code if digests.get(x) != self.code.get(x)]
            if changed or not any(CALLS_BACK in digest for digest in self.code.values()):
                return changed
            # No digest shows what a callback reads, so only running it all again can tell.
            again = _tally(self.setup, header["done"]).sums[1]
            return [] if _agree(arrays["sums"][1], again, 0.4).all() else [done]
        written = stored.get("digests", {}).items()  # a conjugate prior's is its own values
        if changed := [k for k, x in written if x.startswith(_PRIORS) and x != self.code.get(k)]:
            return changed
        is_whole = arrays["sums"][0] == header["done"]
        if self._differs(arrays["probe"], self.probe, 0.25, is_whole):
            return [first]
        if self.code and header["done"] <= _MOST_REPLAYED * self.setup.chunk:
            again = _tally(self.setup, header["done"])
            return [done] if self._differs(arrays["sums"][1], again, 0.4, is_whole) else []
        if self.code:
            parts = ", ".join(self.code)
            self._warn(
                f"only its first {_PROBE} replications show that these are unchanged: {parts}"
            )
        return []

    def _differs(self, stored: np.ndarray, mine: Tally, share: float, is_whole: np.ndarray) -> bool:
        """Whether another release's means differ from ours in a way that only the user can cause.

        Releases may differ in their intervals, and in which hard fits they bring to converge.
        Their posteriors agree only to the integrators' tolerances, and may fail in different
        replications. ``is_whole`` marks the stored columns that lack none.
        """
        means, names = np.asarray(mine.sums[1]), mine.names
        kinds = np.array([name[0] for name in names])
        is_status, is_own = kinds == "status", np.isin(kinds, ["error", "squared", "statistic"])
        is_width = np.array([name[0] == "width" and name[1] in CREDIBLE for name in names])
        is_integrated = self._is_integrated(names)
        sizes = np.hypot(means, np.sqrt(mine.sums[2] / mine.sums[0].clip(1)))
        is_near = ~(abs(stored - means) > np.where(is_width, 0.1, 0.01) * sizes)
        is_near |= ~is_whole | (mine.sums[0] < mine.sums[0].max())
        same = np.where(is_integrated | is_width, is_near, _agree(stored, means, share))
        is_rescued = (
            not any(one.users_functions for one in self.setup.estimators)
            and stored[is_status].sum() > means[is_status].sum() + 1e-12
        )
        is_changed = (is_own | is_width) & ~same
        if self.code and is_changed.any() and not is_rescued:
            return True
        if not (_agree(stored, means, 0.25) | is_integrated & _agree(stored, means, 0.15)).all():
            self._warn("some of its results have since been corrected: delete it to redo them")
        return False

    def _is_integrated(self, names: tuple[Name, ...]) -> np.ndarray:
        """Whether each column can depend on a posterior."""
        labels = {one.label for one in self.setup.estimators if one.place is not None}

        def depends(name: Name) -> bool:
            is_shared = name[0] == "statistic" or "" in labels
            return bool(labels and (is_shared or name[-1] in labels)) or name[1] in CREDIBLE

        return np.array([len(name) > 1 and depends(name) for name in names])

    def _warn(self, consequence: str) -> None:
        message = f"checkpoint {self.path} is from another release, and {consequence}"
        warnings.warn(message, stacklevel=6)

    def save(self, progress: Progress) -> None:
        """Write beside the file and rename, so that a kill leaves the old one or the new one."""
        assert progress.tally is not None
        header = {
            "format_version": FORMAT_VERSION,
            "study": self.description,
            "done": progress.done,
            "code": {"tracer": _tracer(), "digests": self.code},
        }
        arrays = {"header": json.dumps(header), "probe": self.probe.sums[1]}
        arrays["sums"] = progress.tally.sums
        if progress.errors:
            arrays["errors"] = np.concatenate(progress.errors, axis=1)
        target = self.path.resolve()
        partial = target.with_name(f"{target.name}.{secrets.token_hex(4)}.partial")
        try:
            with partial.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, partial)
                np.savez(file, allow_pickle=False, **arrays)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)


def checkpoint_of(path: Path, setup: StudySetup, plan: Plan, keep: bool) -> Checkpoint:
    """Describe a study well enough to tell its file from any other's."""

    def described(tree: object) -> object:
        if isinstance(tree, tuple | list):
            return [described(item) for item in tree]
        if isinstance(tree, dict):
            return {name: described(item) for name, item in tree.items()}
        return (
            [type(tree).__name__, described(vars(tree))]
            if isinstance(tree, Pytree)
            else to_builtin(tree)
        )

    probe = _tally(setup, _PROBE)
    description = {
        "key": to_builtin(jax.random.key_data(setup.key)),
        "life": described(setup.life),
        "plan": described(as_floats(plan)),
        "fixed": {
            name: to_builtin(getattr(setup.model.template, name)) for name in setup.model.fixed
        },
        "estimator": _methods(setup),
        "level": float(setup.level),
        "resamples": setup.resamples,
        "keep": keep,
        "precision": str(setup.level.dtype),
        "measures": probe.names,
    } | ({} if setup.side == "both" else {"side": setup.side})
    return Checkpoint(path, setup, description, _digests(setup, plan), probe)


def _methods(setup: StudySetup) -> object:
    """The estimator in words, or each of them by label."""

    def method(one: Estimator) -> object:
        if one.model or one.program or one.place is None:
            return one.model.objective.label if one.model else "function"
        spec = setup.posteriors[one.place[0]]
        loss = {k: x for k, x in vars(spec.losses[one.place[1]]).items() if k != "function"}
        tolerance = [] if spec.tolerance is None else [float(spec.tolerance)]
        return [spec.approximation, to_builtin(loss), *tolerance]

    found = [[one.label, method(one)] for one in setup.estimators]
    return found if found[0][0] else found[0][1]


def _digests(setup: StudySetup, plan: Plan) -> dict[str, str]:
    """A digest of each part of the study that is the user's own code."""

    def parts(prior: Tree) -> dict[str, Tree]:
        if isinstance(prior, TracedRange):
            functions = {
                k: x for k, x in parts(prior.priors).items() if isinstance(x, TracedFunction)
            }
            return functions | {"its range": fingerprint(jax.tree.leaves(prior)).digest}
        return prior if isinstance(prior, dict) else {"all": prior}

    priors = {
        f"prior {i} for {name}".replace(" 0 ", " "): x
        for i, spec in enumerate(setup.posteriors)
        for name, x in parts(spec.prior).items()
    }
    programs = {
        **{
            f"{k} {x.label}".strip(): f
            for x in setup.estimators
            for k, f in x.users_functions.items()
        },
        **{f"statistic {name}": program for name, program in setup.statistics.items()},
        **{f"quantity {k}": x.function for k, x in zip(setup.names, setup.targets.of, strict=True)},
        **priors,
        **{
            f"loss {i}.{k}": loss.function
            for i, spec in enumerate(setup.posteriors)
            for k, loss in enumerate(spec.losses)
            if isinstance(loss, OwnLoss)
        },
    }
    digests = {
        "family": retrace(setup.life),
        "plan rules": _rules_of(plan),
        **{
            k: x.digest if isinstance(x, TracedFunction) else x and repr(x)
            for k, x in programs.items()
        },
    }
    return {name: str(digest) for name, digest in digests.items() if digest}


def _rules_of(plan: Plan) -> str:
    return " ".join(filter(None, [retrace_plan(plan), *map(_rules_of, plan.inner_plans())]))


def _tracer() -> str:
    """All that a traced program depends on, besides the user's code."""
    return f"jax {jax.__version__} on {jax.default_backend()}, jaxcens {source_digest()}"


def _tally(setup: StudySetup, replications: int) -> Tally:
    return functools.reduce(Tally.merged, (x for x, _ in run_chunks(setup, 0, replications)))


def _agree(stored: np.ndarray, mine: AnyArray, share: float) -> np.ndarray:
    """Whether each pair of numbers has this share of its digits in common."""
    return np.isclose(stored, mine, epsilon() ** share, 0, equal_nan=True)
