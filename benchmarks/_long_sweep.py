"""Totals of three-state premiums under 100 scenarios, each size in a process of its own."""

import subprocess
import sys
from pathlib import Path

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
    # Linux's own figure, since `getrusage` starts from the parent's peak.
    status = Path("/proc/self/status")
    peak = status.read_text().split("VmHWM:")[1].split()[0] if status.exists() else "nan"
    print(took, 1024 * float(peak))


def rows():
    for count in 10_000, 50_000, 100_000:
        command = [sys.executable, __file__, str(count)]
        took, peak = map(
            float, subprocess.run(command, capture_output=True, check=True).stdout.split()
        )
        yield f"{count * SCENARIOS:,}", f"{took:.1f} s", f"{peak / 1e6:,.0f} MB"


if __name__ == "__main__":
    measure(int(sys.argv[1]))
