"""Timing ways of doing one job, each over a ladder of settings, against one reference."""

import importlib.util
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np


class Missing(Exception):
    """A peer is not installed."""


class Timed(NamedTuple):
    """A result with its own time, for a peer that is timed elsewhere or from a sample."""

    result: object
    seconds: float


class Way(NamedTuple):
    """`run(setting)` solves `share` of the job. Settings go from cheap to dear."""

    name: str
    run: Callable
    settings: Sequence = (None,)
    target: float | None = None  # How many times faster jaxrisk aims to be.
    share: float = 1.0


class Job(NamedTuple):
    name: str
    accuracy: float
    error: Callable
    ways: Sequence[Way]  # jaxrisk's comes first.


class Point(NamedTuple):
    setting: object
    seconds: float
    error: float
    first_call: float


def seconds(run):
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return result if isinstance(result, Timed) else Timed(result, time.perf_counter() - start)


def best(run, budget=3.0):
    """The least time of the warm runs that fit in the budget, which outlasts a noisy moment."""
    times, start = [], time.perf_counter()
    while not times or time.perf_counter() - start < budget:
        times.append(seconds(run).seconds)
    return min(times)


def climb(job, way):
    """Up the ladder, until the job's accuracy is reached."""
    points = []
    for setting in way.settings:
        result, first = seconds(lambda setting=setting: way.run(setting))
        warm = best(lambda setting=setting: way.run(setting))
        points.append(Point(setting, warm / way.share, float(job.error(result)), first))
        if points[-1].error <= job.accuracy:
            break
    return points


def require(module):
    if importlib.util.find_spec(module) is None:
        raise Missing(f"pip install '.[bench]' provides {module}")
    return importlib.import_module(module)


def in_r(code, repeats=1):
    """The value of `job()`, which `code` defines, and R's own time for one call."""
    script = f"""suppressMessages(library(actuar)); {code}
        took <- system.time(for (i in 1:{repeats}) found <- job())[["elapsed"]]
        cat(format(c(took / {repeats}, found), digits = 17))"""
    if shutil.which("Rscript") is None:
        raise Missing("Debian's r-cran-actuar provides R and actuar")
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if "no package called" in done.stderr:
        raise Missing("Debian's r-cran-actuar provides actuar")
    done.check_returncode()
    took, *found = map(float, done.stdout.split())
    return Timed(np.array(found), took)


def relative_to(exact):
    return lambda found: np.max(np.abs(np.asarray(found)[: len(exact)] / exact - 1))


def on_every_core(function, *columns):
    """As `sweep.run` spreads a chunk, but compiled once for all the timed runs."""
    mesh, rows = jax.sharding.Mesh(jax.devices(), ("rows",)), jax.sharding.PartitionSpec("rows")
    settings = {"mesh": mesh, "in_specs": rows, "out_specs": rows, "check_vma": False}
    spread = jax.jit(jax.shard_map(jax.vmap(function), **settings))
    return lambda _: spread(*columns)
