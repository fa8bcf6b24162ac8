"""Compiled programs, kept from one command to the next in the user's cache folder.

JAX's persistent cache neither writes atomically nor checks what it reads. So each command gives it
a folder of its own, with links to the stored entries whose checksums hold, and moves new entries
into the store at the end. Whatever goes wrong here costs only the time to compile again.
"""

import contextlib
import os
import platform
import shutil
import sys
import tempfile
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

SWITCH = "JAXCENS_NO_CACHE"
MOST_BYTES = 64 * 2**20
_ABANDONED = 7 * 24 * 3600  # seconds after which a command's own folder is taken to be left over


def _base() -> Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return Path(chosen) if os.path.isabs(chosen) else Path.home() / usual


def _private_store() -> Path:
    """The entries are machine code, so they must be the user's alone."""
    store = _base() / "jaxcens"
    store.mkdir(0o700, parents=True, exist_ok=True)
    if sys.platform != "win32":
        status = store.stat()
        if status.st_uid != os.getuid():
            raise PermissionError(store)
        store.chmod(0o700)
        for entry in _entries(store) if status.st_mode & 0o022 else ():
            entry.unlink()
    return store


def _entries(store: Path) -> list[Path]:
    return list(store.glob("*.program"))


def _processor() -> str:
    """A mark of the instruction set, since machines of several kinds can share a home folder."""
    description = platform.machine()
    try:
        with open("/proc/cpuinfo") as lines:
            description += next((x for x in lines if x.startswith(("flags", "Features"))), "")
    except OSError:
        description += platform.processor()
    return _checksum(description.encode())


def _checksum(content: bytes) -> str:
    return f"{zlib.crc32(content):08x}"


def _check_out(store: Path, folder: Path) -> None:
    for entry in store.glob(f"*.{_processor()}.*.program"):
        with contextlib.suppress(OSError):
            name, _, checksum, _ = entry.name.rsplit(".", 3)
            if entry.is_file() and _checksum(entry.read_bytes()) == checksum:
                os.link(entry, folder / name)
            else:
                entry.unlink()


def _check_in(store: Path, folder: Path, known: set[Path]) -> None:
    from jaxcens.core.executable_cache import UNSHARED_MARK

    processor = _processor()
    for new in set(folder.glob("*-cache")) - known - set(folder.glob(f"*{UNSHARED_MARK}*")):
        new.replace(store / f"{new.name}.{processor}.{_checksum(new.read_bytes())}.program")


def _prune(store: Path) -> None:
    """Keep the newest entries, up to the limit."""
    size = 0
    for status, entry in sorted(
        ((x.stat(), x) for x in _entries(store)), key=lambda x: -x[0].st_mtime
    ):
        size += status.st_size
        if size > MOST_BYTES:
            entry.unlink(missing_ok=True)
    for folder in store.glob("running-*"):
        if time.time() - folder.stat().st_mtime > _ABANDONED:
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def _using(folder: Path) -> Iterator[list[str]]:
    """Point JAX at the folder, and gather its warnings about the cache in place of showing them."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    from jaxcens.core.executable_cache import caching_executables

    complaints: list[str] = []
    show: Callable[..., None] = warnings.showwarning

    def sort(message: Warning | str, *details: object, **more: object) -> None:
        if "persistent compilation cache" in str(message):
            complaints.append(str(message))
        else:
            show(message, *details, **more)

    def configure(settings: dict[str, object]) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()

    wanted = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_persistent_cache_enable_xla_caches": "none",  # they would put the path in the keys
    }
    before = {name: getattr(jax.config, name) for name in wanted}
    configure(wanted)
    try:
        with warnings.catch_warnings(), caching_executables(folder):
            warnings.filterwarnings("always", ".*persistent compilation cache")
            warnings.showwarning = sort
            yield complaints
    finally:
        configure(before)


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Use the cache, unless it is switched off, cannot be had, or JAX has been given another."""
    folder = None
    if os.environ.get(SWITCH, "0") in ("", "0") and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):
            store = _private_store()
            folder = Path(tempfile.mkdtemp(prefix="running-", dir=store))
    if folder is None:
        yield
        return
    known: set[Path] = set()
    complaints: list[str] = []
    try:
        with contextlib.suppress(OSError):
            _check_out(store, folder)
            known = set(folder.iterdir())
        with _using(folder) as complaints:
            yield
    finally:
        with contextlib.suppress(OSError):
            if any("reading" in x for x in complaints):
                for entry in _entries(store):
                    entry.unlink(missing_ok=True)
            if not complaints:
                _check_in(store, folder, known)
            _prune(store)
        shutil.rmtree(folder, ignore_errors=True)
