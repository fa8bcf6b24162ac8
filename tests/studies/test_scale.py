"""Devices, processes, accelerators and checkpoints."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxcens as jc
from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import broadcasting
from jaxcens.design.problem import DesignProblem
from jaxcens.design.search.scoring import SchemeScorer
from jaxcens.design.search.tiles import cover, run_tile
from jaxcens.studies import checkpoint
from tests.support import KEY, ROOT, close, python, to_digits

UNIT, PLAN = jc.Exponential(1.0), jc.Adaptive("1*10", 0.5)
WORK = """
import jaxcens as jc
study = jc.study(jax.random.key(0), jc.Exponential(1.0), jc.Adaptive("1*10", 0.5), 30_001,
                 keep=True, chunk_size=CHUNK)
design = jc.optimal_scheme(20, 10, jc.criteria.IntervalMass(0.5, 0.95))
print(json.dumps([jax.device_count(), study.rmse["rate"], *study.estimates["rate"][::1000],
                  design.value, design.feasible]))
"""
PRELUDE = "import json, sys, jax; jax.config.update('jax_enable_x64', True)\n"


def check_work(result, devices):
    study = jc.study(KEY, UNIT, PLAN, 30_001, keep=True)
    *figures, mass, feasible = json.loads(result.stdout.splitlines()[-1])
    close(figures, [devices, study.rmse["rate"], *study.estimates["rate"][::1000]], 1e-12)
    close([mass, feasible], [0.5007002801, 53293])


@pytest.mark.slow
def test_several_devices():
    check_work(
        python(PRELUDE + "jax.config.update('jax_num_cpu_devices', 3); CHUNK = 128" + WORK), 3
    )


@pytest.mark.slow
def test_two_processes_on_loopback():
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("the CPU collectives bind to the host's name, which is not loopback here")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    start = (
        "jax.config.update('jax_num_cpu_devices', 2); CHUNK = 200\n"
        "jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), "
        "coordinator_bind_address=sys.argv[1])"
    )
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    with ThreadPoolExecutor(2) as pool:
        for result in pool.map(
            lambda i: python(PRELUDE + start + WORK, address, i, env=env), (0, 1)
        ):
            check_work(result, 4)


def test_the_search_kernel_lowers_for_cuda():
    problem = SchemeScorer.of(DesignProblem.of(jc.criteria.IntervalMass(0.5), *[None] * 4), 15, 10)
    tiling, groups = cover(problem)[0][0]
    task = np.array(next(tiling.tasks(groups)))
    traced = jax.jit(broadcasting(run_tile)).trace(as_floats(tiling), task)
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in module
    assert not re.search("callback|lapack|infeed|outfeed", module)


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_result(tmp_path):
    path, count = tmp_path / "study.npz", 3_000_000
    code = """import jaxcens as jc
jc.study(jax.random.key(0), jc.Exponential(1.0), jc.Adaptive("1*10", 0.5), 10**9,
         checkpoint=sys.argv[1], checkpoint_seconds=0)"""
    with subprocess.Popen([sys.executable, "-c", PRELUDE + code, path]) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.002)
        child.send_signal(signal.SIGKILL)
    with np.load(path, allow_pickle=False) as archive:
        done = json.loads(str(archive["header"]))["done"]
    count = max(count // 10, 2 * done)
    resumed, whole = (jc.study(KEY, UNIT, PLAN, count, checkpoint=file) for file in (path, None))
    assert done > 0
    assert resumed.to_dict() == whole.to_dict()


def test_a_stored_checkpoint_still_opens(tmp_path):
    path = tmp_path / "study.npz"
    path.write_bytes((ROOT / "tests/studies/checkpoint-v1.npz").read_bytes())
    resumed, whole = (jc.study(KEY, UNIT, PLAN, 500, keep=True, checkpoint=x) for x in (path, None))
    close(resumed.estimates["rate"], whole.estimates["rate"], 1e-12)
    close(resumed.rmse["rate"], whole.rmse["rate"], 1e-12)


def test_foreign_checkpoints_are_refused(tmp_path):
    path = tmp_path / "study.npz"
    base = {"key": KEY, "life": UNIT, "plan": PLAN, "replications": 100, "checkpoint": path}
    base["estimator"] = lambda data: {"rate": 10 / data.time_on_test}
    jc.study(**base)
    for change, cause in (
        ({"key": jax.random.key(1)}, "different key"),
        ({"plan": jc.Adaptive("1*10", 0.6)}, "different plan"),
        ({"replications": 50}, "100 replications already"),
        ({"estimator": lambda data: {"rate": 9 / data.time_on_test}}, "different results"),
    ):
        with pytest.raises(ValueError, match=cause):
            jc.study(**base | change)
    np.savez(path, header=json.dumps({"format_version": 99}))
    with pytest.raises(ValueError, match="version 99"):
        jc.study(**base)
    path.write_bytes(path.read_bytes()[:40])
    with pytest.raises(ValueError, match="damaged"):
        jc.study(**base)


def rare(limit):
    return {"statistics": {"long": lambda data, _: data.duration > limit}, "chunk_size": 256}


def test_a_checkpoint_knows_a_changed_function(tmp_path):
    path = tmp_path / "study.npz"
    jc.study(KEY, UNIT, PLAN, 100, checkpoint=path, **rare(50.0))
    with pytest.raises(ValueError, match="different statistic long"):
        jc.study(KEY, UNIT, PLAN, 200, checkpoint=path, **rare(60.0))
    assert jc.study(KEY, UNIT, PLAN, 200, checkpoint=path, **rare(50.0)).replications == 200


def test_a_stored_checkpoint_without_digests_is_checked_by_running_it(tmp_path, monkeypatch):
    path = tmp_path / "study.npz"
    path.write_bytes((ROOT / "tests/studies/checkpoint-v1-statistic.npz").read_bytes())
    with pytest.raises(ValueError, match="different results for the replications done"):
        jc.study(KEY, UNIT, PLAN, 3000, checkpoint=path, **rare(2.5))
    whole = jc.study(KEY, UNIT, PLAN, 3000, **rare(2.0))
    stored = path.read_bytes()
    resumed = jc.study(KEY, UNIT, PLAN, 3000, checkpoint=path, **rare(2.0))
    close(resumed.statistics["long"], whole.statistics["long"])
    path.write_bytes(stored)
    monkeypatch.setattr(checkpoint, "_MOST_REPLAYED", 1)
    with pytest.warns(UserWarning, match="another release.*statistic long"):
        jc.study(KEY, UNIT, PLAN, 3000, checkpoint=path, **rare(2.0))


def test_a_stored_checkpoint_resumes_though_its_intervals_were_corrected(tmp_path):
    path, life = tmp_path / "study.npz", jc.Exponential(1.0)
    path.write_bytes((ROOT / "tests/studies/checkpoint-v1-rounded.npz").read_bytes())
    options = {"of": {"far": lambda life: life.sf(900.0)}, "intervals": ["log"], "chunk_size": 256}
    with pytest.warns(UserWarning, match="since been corrected"):
        resumed = jc.study(KEY, life, PLAN, 300, checkpoint=path, **options)
    close(resumed.bias["rate"], jc.study(KEY, life, PLAN, 300, **options).bias["rate"])


@pytest.mark.slow
def test_a_stored_checkpoint_with_bayes_estimators_resumes(tmp_path):
    path, life, plan = tmp_path / "study.npz", jc.Weibull(1.5, 2.0), jc.Progressive("2, 0*8, 8")
    path.write_bytes((ROOT / "tests/studies/checkpoint-v1-bayes.npz").read_bytes())

    def run(count, rate=1.0, age=1.0, **options):
        prior = {"shape": jc.priors.Gamma(2, rate), "scale": jc.priors.Gamma(2, 1)}
        methods = {"SE": jc.Bayes(prior), "LINEX": jc.Bayes(prior, "linex", 2.0, weight=0.3)}
        options |= {"estimators": {"MLE": "likelihood"} | methods, "of": {"R": jc.Reliability(age)}}
        return jc.study(KEY, life, plan, count, intervals=("log", "hpd"), keep=True, **options)

    for changed, message in (({"rate": 1.001}, "prior for shape"), ({"age": 1.1}, "results")):
        with pytest.raises(ValueError, match=f"another study.*{message}"):
            run(40, checkpoint=path, **changed)
    to_digits(run(24, checkpoint=path)["SE"].bias["shape"], "0.16084270809611")
    resumed, whole = run(40, checkpoint=path), run(40)
    close(resumed["LINEX"].estimates["R"], whole["LINEX"].estimates["R"], 1e-4)


def test_saving_keeps_the_mode_and_follows_a_link(tmp_path):
    link, target, usual = (tmp_path / name for name in ("link.npz", "target.npz", "usual"))
    link.symlink_to(target)
    usual.touch()
    jc.study(KEY, UNIT, PLAN, 100, checkpoint=link)
    assert target.stat().st_mode == usual.stat().st_mode
    target.chmod(0o640)
    jc.study(KEY, UNIT, PLAN, 200, checkpoint=link)
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o640


def test_progress_goes_to_standard_error(capsys):
    jc.study(KEY, UNIT, PLAN, 100)
    assert capsys.readouterr() == ("", "")
    jc.study(KEY, UNIT, PLAN, 100, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "100%" in err
