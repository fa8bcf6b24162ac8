"""The command's cache saves time, and can cost nothing else."""

import json
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxcens as jc
from jaxcens.cli import cache
from jaxcens.core.executable_cache import caching_executables
from tests.support import FLUID, MyWeibull, close, compilations


@pytest.fixture
def store(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "_base", lambda: tmp_path)
    monkeypatch.delenv(cache.SWITCH)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    return tmp_path / "jaxcens"


def job(time=2.0):
    """Whether a command had to compile. Its answer must be right either way."""
    with cache.compilation_cache(), compilations() as compiled:
        close(jc.Exponential(0.5).sf(time), np.exp(-0.5 * time))
    return any("shelved" in name for name in compiled)


def test_a_second_command_compiles_nothing(store):
    assert job()
    assert not job(3.0)
    assert stat.S_IMODE(store.stat().st_mode) == 0o700
    assert not list(store.glob("running-*"))
    assert jax.config.jax_compilation_cache_dir is None


@pytest.mark.parametrize("damage", [lambda x: x[:100], lambda x: x[:-9] + b"?" + x[-8:]])
def test_damaged_entries_are_made_again(store, damage):
    job()
    for entry in store.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    assert job()
    assert not job()


def test_entries_from_other_code_or_processors_are_not_used(store, monkeypatch):
    job()
    monkeypatch.setattr("jaxcens.core.executable_cache._code_version", lambda: "a later release")
    assert job()
    monkeypatch.setattr(cache, "_processor", lambda: "other")
    assert job()


def test_entries_that_others_could_write_are_dropped(store):
    job()
    store.chmod(0o777)
    assert job()


def test_the_store_is_bounded(store, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 100)
    job()
    assert sum(entry.stat().st_size for entry in store.iterdir()) <= 100


def test_a_full_disk_an_unusable_folder_and_the_switch(store, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setenv(cache.SWITCH, "1")
    job()
    assert not store.exists()
    monkeypatch.delenv(cache.SWITCH)
    store.write_text("a file in the way")
    job()
    store.unlink()
    monkeypatch.setattr("pathlib.Path.write_bytes", refuse)
    assert job()
    assert job()


def test_a_users_family_is_never_shelved(tmp_path):
    with caching_executables(tmp_path):
        close(jc.log_likelihood(MyWeibull(0.97432336, 9.22542429), FLUID), -25.65032, 1e-6)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_commands_at_once_and_after_agree(tmp_path):
    env = {k: x for k, x in os.environ.items() if k != cache.SWITCH}
    env |= {"XDG_CACHE_HOME": str(tmp_path), "LOCALAPPDATA": str(tmp_path)}

    def run(name):
        words = ["compare", name, "--json", "--family", "weibull", "--family", "frechet"]
        done = subprocess.run(
            [sys.executable, "-m", "jaxcens", *words], env=env, capture_output=True
        )
        assert (done.returncode, done.stderr) == (0, b"")
        return json.loads(done.stdout)

    with ThreadPoolExecutor(2) as pool:
        first = list(pool.map(run, ["insulating_fluid", "ball_bearings"]))
    assert list(tmp_path.glob("jaxcens/*.program"))
    assert [run("insulating_fluid"), run("ball_bearings")] == first
