"""First calls, each in a fresh process with no cache, and a warm call without `jax.jit`."""

import os
import subprocess
import sys

from _portfolio import with_jaxrisk
from _race import best, seconds

_PLAIN = """import jax, diffrax
jax.config.update("jax_enable_x64", True)
term, steps = diffrax.ODETerm(lambda t, y, _: -y), diffrax.PIDController(1e-8, 1e-8)
diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, None, 1.0, stepsize_controller=steps)"""
_LIFE = """from jaxrisk import life
import jax
basis = life.Basis({("a", "d"): life.Makeham(a=2e-4, b=3e-6, c=1.12)}, life.Interest(annual=0.03))
cover, paid = [life.Insurance("a", "d", 1e5)], [life.Annuity("a", 1)]
model = life.Policy(age=40, term=25, state="a", benefits=cover, premiums=paid)
f = lambda basis: life.premium(model, basis)
x = basis
"""
_RUIN = """from jaxrisk import distributions as dist, ruin
import jax
x = ruin.Surplus(premium=2, claim_rate=1, claims=dist.{})
f = lambda model: ruin.probability(model, 10)
"""
_MODELS = {
    "A premium": _LIFE,
    "Ruin with Pareto claims": _RUIN.format("Pareto(shape=2, scale=1)"),
    "Ruin with lognormal claims, on the mesh": _RUIN.format("LogNormal(mu=0, sigma=1)"),
}


def _fresh(code):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    command = [sys.executable, "-c", code]
    return seconds(lambda: subprocess.run(command, env=environment, check=True)).seconds


def rows():
    plain = _fresh(_PLAIN)
    yield "Importing JAX and diffrax, and one `diffeqsolve`", f"{plain:.1f} s", "1", ""
    for name, code in _MODELS.items():
        for label, call, most in (name, "f(x)", 2), ("Its gradient", "jax.grad(f)(x)", 4):
            took = _fresh(code + call)
            yield label, f"{took:.1f} s", f"{took / plain:.1f}", verdict(took / plain, most)
    with_jaxrisk(40.0, 20.0)
    warm = 1e3 * best(lambda: with_jaxrisk(41.0, 21.0))
    name = "A warm three-state premium, with building its model"
    yield name, f"{warm:.1f} ms", "", verdict(warm, 2, " ms")


def verdict(found, most, unit=""):
    return f"at most {most}{unit}: {'met' if found <= most else '**missed**'}"
