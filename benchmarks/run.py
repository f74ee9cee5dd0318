"""Runs the benchmarks, and writes their tables and plots into docs/.

`python benchmarks/run.py [SECTION...]`, with any of the names in `SECTIONS`.
"""

import functools
import os
import re
import sys
from pathlib import Path

os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(os.cpu_count()))
os.environ["JAX_ENABLE_X64"] = "1"

import _duration
import _growth
import _life_methods
import _long_sweep
import _portfolio
import _quantile
import _race
import _random_models
import _ruin
import _ruin_sweeps
import _table
import _waiting
import jax
from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent / "docs"


def spelt(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def peers(modules, picture):
    figure = Figure(figsize=(9, 7.5), layout="constrained")
    jobs = (job for module in modules for job in module.jobs())
    for number, job in enumerate(jobs, start=1):
        yield f"**{job.name}**, to {job.accuracy:g}", "", "", "", "", ""
        ax, own = figure.add_subplot(2, 2, number), None
        for way in job.ways:
            try:
                points = _race.climb(job, way)
            except _race.Missing as reason:
                yield way.name, f"skipped: {reason}", "", "", "", ""
                continue
            last, own = points[-1], own or points[-1].seconds
            ratio, aim = last.seconds / own, ""
            if way.target is not None:
                aim = f"{way.target:,g}: {'met' if ratio >= way.target else '**missed**'}"
            first = f"{points[0].first_call:.1f} s" if way.target is None else ""
            shown = f"{ratio:,.0f}" if ratio >= 20 else f"{ratio:.2g}"
            yield way.name, spelt(last.seconds), f"{last.error:.0e}", shown, aim, first
            errors = [max(point.error, 1e-16) for point in points]
            ax.loglog(errors, [point.seconds for point in points], "o-", label=way.name)
        ax.axvline(job.accuracy, color="grey", linestyle=":")
        ax.set(xlabel="Error", ylabel="Seconds")
        ax.set_title(job.name, fontsize=10)
        ax.legend(fontsize=7)
    (DOCS / "images").mkdir(exist_ok=True)
    figure.savefig(DOCS / "images" / picture, dpi=80)


def gradients():
    for name, total, arguments in *_portfolio.gradient_costs(), _table.gradient_cost():
        ways = [
            functools.partial(jax.jit(f), *arguments) for f in (total, jax.value_and_grad(total))
        ]
        first = [_race.seconds(way).seconds for way in ways]
        value, both = map(_race.best, ways)
        ratio = f"{both / value:.1f}", _waiting.verdict(both / value, 4)
        yield name, spelt(value), spelt(both), *ratio, f"{first[1]:.1f} s"


_WAYS = "Way | Warm | Error | Times jaxrisk's | Target | First call"
SECTIONS = {
    "life": (lambda: peers([_portfolio, _table, _duration], "life-peers.png"), _WAYS),
    "methods": (_life_methods.rows, "Work | Method | A policy | Gain | Target | First call"),
    "ruin": (lambda: peers([_ruin, _quantile], "ruin-peers.png"), _WAYS),
    "scenarios": (_ruin_sweeps.times, "Work | A scenario | Ratio | First batch"),
    "memory": (_ruin_sweeps.memory, "Job | Time, with compiling | Peak memory"),
    "random": (
        _random_models.rows,
        "Family | Compared | By a finer method | Refused | Largest error | Above the estimate",
    ),
    "gradients": (gradients, "Total of | Value | With gradient | Ratio | Target | First call"),
    "waiting": (_waiting.rows, "Call | Time | Ratio | Target"),
    "growth": (
        _growth.rows,
        "Size | From and to | Time × | Memory × | Larger time | Larger memory",
    ),
    "sweep": (_long_sweep.rows, "Policy-scenarios | Time, with compiling | Peak memory"),
}


def main(names):
    for name in names or SECTIONS:
        rows, header = SECTIONS[name]
        lines = [f"| {header} |", "|---" * (header.count("|") + 1) + "|"]
        for row in rows():
            lines.append(f"| {' | '.join(row)} |")
            print(lines[-1], flush=True)
        if header == _WAYS:
            lines.append(f"\n![Time against error for each job](images/{name}-peers.png)")
        page, table = DOCS / "benchmarks.md", "\n".join(lines)
        place = re.compile(f"<!-- {name} -->.*?<!-- end -->", re.DOTALL)
        text = place.sub(f"<!-- {name} -->\n\n{table}\n\n<!-- end -->", page.read_text("utf-8"))
        page.write_text(text, "utf-8")
        jax.clear_caches()


if __name__ == "__main__":
    main(sys.argv[1:])
