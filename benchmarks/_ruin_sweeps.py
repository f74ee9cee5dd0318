"""Ruin in batches: the time for a scenario, and the memory of a whole job."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from _race import best, seconds
from _waiting import no_cache

from jaxrisk import calibrate, ruin, sweep
from jaxrisk import distributions as dist

ASSETS = ruin.Growth(drift=0.05, volatility=0.1)


def scenarios(count):
    """A premium, the σ of lognormal claims with a mean of one, and a capital."""
    return np.random.default_rng(0).uniform([1.1, 0.6, 5], [1.5, 1.4, 60], (count, 3))


def book(x, claims=None, **terms):
    claims = claims or dist.LogNormal(mu=-(x[1] ** 2) / 2, sigma=x[1])
    return ruin.Surplus(premium=x[0], claim_rate=1.0, claims=claims, **terms)


def ever(x):
    return ruin.probability(book(x), x[2])


def invested(x):
    return ruin.probability(book(x, investment=ASSETS), x[2])


def retained(x):
    return ruin.probability(book(x, dist.Layer(book(x).claims, limit=x[2] / 3)), x[2])


def of_sample(size):
    claims = dist.Empirical(np.random.default_rng(1).lognormal(-0.5, 1.0, size))
    return lambda x: ruin.probability(book(x, claims), x[2])


def times():
    jobs = {
        "Classical ruin, lognormal claims": (ever, 4096),
        "With its gradient": (jax.value_and_grad(ever), 4096),
        "The capital for 1 in 200": (lambda x: ruin.capital(book(x), target=0.005), 4096),
        "The premium for 1 in 200": (lambda x: ruin.premium(book(x), x[2], target=0.005), 4096),
        "A retention, with the gradient": (jax.value_and_grad(retained), 1024),
        "A sample of 2,000 claims": (of_sample(2000), 256),
        "A sample of 1,000,000 claims": (of_sample(1_000_000), 256),
        "Risky investment": (invested, 64),
        "Risky investment, with the gradient": (jax.value_and_grad(invested), 64),
        "Within ten years": (lambda x: ruin.probability(book(x), x[2], horizon=10.0), 64),
    }
    unit = None
    for name, (job, count) in jobs.items():
        x, compiled = scenarios(count), jax.jit(jax.vmap(job))
        found, first = seconds(lambda x=x, f=compiled: f(x))
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
        each = best(lambda x=x, f=compiled: f(x)) / count
        unit = unit or each
        yield name, f"{each * 1e3:.2g} ms", f"{each / unit:,.1f}", f"{first:.1f} s"
        jax.clear_caches()


def fitted_sweep():
    """Synthetic fire losses that are reported only above 1, from the fit to the premium."""
    losses = np.random.default_rng(2).lognormal(-1.0, 1.5, 9000)
    likelihood = calibrate.LossLikelihood(losses[losses > 1], threshold=1.0)
    claims = calibrate.fit(likelihood, dist.LogNormal(mu=0.0, sigma=1.0)).reported

    def model(loading, retention):
        kept = dist.Layer(claims, limit=retention)
        return ruin.Surplus(premium=(1 + loading) * 200 * kept.mean(), claim_rate=200, claims=kept)

    def job(loading, retention, capital):
        return ruin.probability(model(loading, retention), capital)

    ranges = {"loading": (0.05, 0.5, 20), "retention": (5, 100, 20), "capital": (50, 1000, 25)}
    grid = sweep.Grid(**{name: np.linspace(*x) for name, x in ranges.items()})
    assert sweep.run(job, grid, gradient=True).ok.all()
    return ruin.premium(model(0.0, 50.0), 500.0, target=0.005)


def long_sweep():
    assert sweep.run(invested, scenarios(5000), gradient=True).ok.all()
    return 0.0


def command():
    from jaxrisk.cli import main

    with tempfile.TemporaryDirectory() as folder:
        model = Path(__file__).parent.parent / "tests/format_1/ruin.toml"
        return main(["run", str(model), "--output", folder])


def _batch(job, count):
    return lambda: jax.jit(jax.vmap(job))(scenarios(count))


_WHOLE = {
    "A fit, 10,000 scenarios with gradients, and a premium": fitted_sweep,
    "`vmap` of 100,000 classical scenarios": _batch(ever, 100_000),
    "`vmap` of 64 gradients with investment": _batch(jax.grad(invested), 64),
    "`sweep.run` of 5,000 of those": long_sweep,
    "100 scenarios on 1,000,000 claims": lambda: _batch(of_sample(1_000_000), 100)(),
    "`jaxrisk run tests/format_1/ruin.toml`": command,
}


def memory():
    environment = no_cache() | {"JAX_NUM_CPU_DEVICES": str(os.cpu_count())}
    for number, name in enumerate(_WHOLE):
        arguments = [sys.executable, __file__, str(number)]
        done, took = seconds(lambda x=arguments: [subprocess.check_output(x, env=environment)])
        yield name, f"{took:.0f} s", f"{int(done[0].split()[-1]) / 1024:,.0f} MB"


if __name__ == "__main__":
    assert np.isfinite(list(_WHOLE.values())[int(sys.argv[1])]()).all()
    print(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
