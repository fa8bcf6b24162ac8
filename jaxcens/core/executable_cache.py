"""Compiled programs kept in a folder by their arguments' types, so that a call is not even traced.

JAX's own cache finds a program by its traced form, and tracing is most of a short job. Skipping it
is sound only while nothing but this package's code can run, so only the command line does it.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxcens.core.types import Tree

Function = Callable[..., object]
UNSHARED_MARK = "shelved"  # in the names of the copies that JAX's own cache makes
_CACHES: list["ExecutableCache"] = []


class _Describer(pickle.Pickler):
    """Pickles a call's structure into a cache key, and refuses any code from outside this package.

    Equal structures give equal bytes. An object that cannot be pickled may offer a ``description``.
    """

    def reducer_override(self, obj: Tree) -> Tree:
        if isinstance(obj, jax.tree_util.PyTreeDef):
            return tuple, ([obj.node_data(), *obj.children()],)
        home = getattr(obj, "__module__", None) or type(obj).__module__
        if home.partition(".")[0] not in ("jaxcens", "builtins", "collections"):
            raise pickle.PicklingError(f"{home} could change")
        is_described = hasattr(type(obj), "description")
        return (tuple, (obj.description,)) if is_described else NotImplemented


@functools.cache
def source_digest() -> str:
    """A mark of this package's code."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def _code_version() -> str:
    """A mark of all the code that decides what a call compiles to."""
    return f"{source_digest()} {jax.__version__} {jaxlib.__version__} {np.__version__}"


def _file_name(f: Function, *facts: object) -> str | None:
    """The file name for a call, or None if its program depends on more than can be told."""
    if "<" in f.__qualname__:  # a closure
        return None
    settings = repr({k: x for k, x in jax.config.values.items() if "cache" not in k})
    world = _code_version(), settings, os.environ.get("XLA_FLAGS")
    describer = _Describer(text := io.BytesIO())
    describer.fast = True  # no memo, which would tell shared objects from equal ones
    try:
        describer.dump((f.__module__, f.__qualname__, world, facts))
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    return f"call-{hashlib.sha256(text.getvalue()).hexdigest()}-cache"


class ExecutableCache:
    """The compiled programs in a folder. A file that cannot be read or written costs only time."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.loaded: dict[str, Function] = {}

    def bind(
        self,
        f: Function,
        arguments: Mapping[str, object],
        statics: Mapping[str, object],
        jit: Callable[[Function], jax.stages.Wrapped],
    ) -> Callable[[], object] | None:
        """A call of ``f`` that is ready to run, or None if its program cannot be cached."""
        structure: Tree
        leaves, structure = jax.tree.flatten(arguments)
        label = _file_name(f, statics, structure, [repr(jax.typeof(x)) for x in leaves])
        if label is None:
            return None
        if label not in self.loaded:

            def flat(*leaves: object) -> object:
                return f(**structure.unflatten(leaves), **statics)

            # What JAX's own cache hands back cannot be stored again, so it must never know this.
            flat.__name__ = f"{UNSHARED_MARK}_{uuid.uuid4().hex}"
            found = self._read(label)
            self.loaded[label] = found or self._write(label, jit(flat).lower(*leaves).compile())
        return functools.partial(self.loaded[label], *leaves)

    def _read(self, label: str) -> Function | None:
        try:
            code, inputs, outputs = pickle.loads((self.folder / label).read_bytes())
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.local_devices()[:1]
            )
        except Exception:
            return None

    def _write(self, label: str, compiled: jax.stages.Compiled) -> Function:
        with contextlib.suppress(Exception):
            partial = self.folder / f"{label}.{threading.get_ident()}"
            partial.write_bytes(pickle.dumps(serialize_executable.serialize(compiled)))
            partial.replace(self.folder / label)  # only a whole file takes the name
        return compiled


@contextlib.contextmanager
def caching_executables(folder: Path) -> Iterator[None]:
    """Keep programs in a folder that no one else can write to, on every thread."""
    _CACHES.append(ExecutableCache(folder))
    try:
        yield
    finally:
        _CACHES.pop()


def current_cache() -> ExecutableCache | None:
    """The cache of compiled programs that is in use, if there is one."""
    return _CACHES[-1] if _CACHES else None
