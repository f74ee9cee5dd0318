"""Several devices and several processes, each in a Python of its own, against one device."""

import os
import socket
import subprocess
import sys
import time

import numpy as np
import polars as pl
import pytest

from jaxrisk.cli import main
from tests.strict import assert_close

pytestmark = pytest.mark.slow

MODEL = """format = 1
policies.file = "policies.csv"
interest.force = 0.03
transitions = [{ from = "alive", to = "dead", intensity = 0.02 }]
policy.age = 40
policy.term = { column = "term" }
policy.state = "alive"
policy.benefits = [{ kind = "annuity", state = "alive", rate = 1 }]
sweep = { grid.force = { start = 0, stop = 0.1, points = 300 }, chunk_size = 7 }
"""
TERMS = np.arange(1.0, 8)
COMMAND = "import sys; from jaxrisk.cli import main; sys.exit(main())"


@pytest.fixture
def start(tmp_path, request):
    (tmp_path / "model.toml").write_text(MODEL)
    pl.DataFrame({"term": TERMS}).write_csv(tmp_path / "policies.csv")
    cache = {"JAX_COMPILATION_CACHE_DIR": str(request.config.rootpath / ".jax_cache")}

    def start(*options, devices=1):
        process = subprocess.Popen(
            [sys.executable, "-c", COMMAND, "run", str(tmp_path), *options],
            env=os.environ | cache | {"JAX_NUM_CPU_DEVICES": str(devices)},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )
        request.addfinalizer(process.kill)
        return process

    return start


def finish(process):
    return process.communicate(timeout=600)[1], process.returncode


def assert_same_as_one_device(folder):
    found = {name: pl.read_csv(folder / f"results/{name}.csv") for name in ("sweep", "valuation")}
    assert main(["run", str(folder)]) == 0
    for name, table in found.items():
        expected = pl.read_csv(folder / f"results/{name}.csv")["reserve"]
        assert_close(table["reserve"], expected, rtol=1e-12)
    decay = 0.02 + np.linspace(0, 0.1, 300)[:, None]
    exact = np.sum(-np.expm1(-decay * TERMS) / decay, axis=1)
    assert_close(found["sweep"]["reserve"], exact, rtol=1e-9)


def test_four_devices(start, tmp_path):
    assert finish(start(devices=4)) == ("", 0)
    assert_same_as_one_device(tmp_path)


def test_two_processes_end_with_an_error_when_one_is_killed_and_then_resume(start, tmp_path):
    def team():
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        shared = "--coordinator", address, "--processes", "2", "--checkpoint", tmp_path / "saved"
        return [start(*shared, "--process-id", str(number)) for number in range(2)]

    def saved():
        return {x: x.stat().st_mtime_ns for x in (tmp_path / "saved/sweep/0").glob("chunk-*")}

    leader, other = team()
    while len(saved()) < 4 and leader.poll() is None:
        time.sleep(0.005)
    other.kill()
    message, status = finish(leader)
    assert status != 0
    assert "Another process of the sweep has stopped" in message
    assert not (tmp_path / "results").exists()
    assert 4 <= len(before := saved()) < 301

    assert [finish(process)[1] for process in team()] == [0, 0]
    assert before.items() < saved().items()
    assert_same_as_one_device(tmp_path)
