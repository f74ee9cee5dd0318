"""Totals of three-state premiums under 100 scenarios, each size in a process of its own."""

import resource
import subprocess
import sys

import numpy as np
from _portfolio import DIE, SICK, policies, with_jaxrisk
from _race import seconds

from jaxrisk import sweep

SCENARIOS = 100


def measure(count):
    def premium(policy, force):
        return with_jaxrisk(*policy, (SICK, DIE, force))

    grid = sweep.Grid(policy=policies(count), force=np.linspace(0, 0.06, SCENARIOS))
    found, took = seconds(lambda: sweep.run(premium, grid, sum_over="policy").ok)
    assert found.all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(took, peak * (1 if sys.platform == "darwin" else 1024))


def rows():
    for count in 10_000, 50_000, 100_000:
        command = [sys.executable, __file__, str(count)]
        took, peak = map(
            float, subprocess.run(command, capture_output=True, check=True).stdout.split()
        )
        yield f"{count * SCENARIOS:,}", f"{took:.1f} s", f"{peak / 1e6:,.0f} MB"


if __name__ == "__main__":
    measure(int(sys.argv[1]))
