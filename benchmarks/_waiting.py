"""First calls, each in a fresh process with no cache, and a warm call without `jax.jit`."""

import os
import statistics
import subprocess
import sys
import tempfile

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
x, lognormal, assets = 2.0, dist.LogNormal(mu=0, sigma=1), ruin.Growth(drift=0.05, volatility=0.1)
f = lambda premium: ruin.probability(ruin.Surplus(premium=premium, claim_rate=1, {}), 10{})
"""
_OWN_LAW = "claims=dist.FromSurvival(lambda z: (1 + z**2) ** -2.0)"
_TOTAL = """from jaxrisk import aggregate, distributions as dist
import jax
x, claims = 100.0, dist.LogNormal(mu=0, sigma=1)
f = lambda rate: aggregate.CompoundPoisson(rate=rate, claims=claims).quantile(0.995)
"""
_TABLES = f"""import sys; sys.path.insert(0, {os.path.dirname(__file__)!r})
import jax, _portfolio
_, total, arguments = list(_portfolio.gradient_costs())[1]
jax.block_until_ready(jax.jit(jax.grad(total))(*arguments))
"""
# Each model's code, and the targets for its value and its gradient.
_MODELS = {
    "A premium": (_LIFE, 2, 4),
    "Classical ruin, lognormal claims": (_RUIN.format("claims=lognormal", ""), 1.5, 2.5),
    "Classical ruin, a user's own law": (_RUIN.format(_OWN_LAW, ""), 2.5, 2.5),
    "Ruin with risky investment": (_RUIN.format("claims=lognormal, investment=assets", ""), 2, 2.5),
    "Ruin within ten years": (_RUIN.format("claims=lognormal", ", 10"), 2.5, 2.5),
    "A quantile of total claims": (_TOTAL, 2.5, 2.5),
}
_COMMAND = "from jaxrisk.cli import main; assert main({!r}) == 0"


def no_cache():
    return {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | {
        "JAX_ENABLE_COMPILATION_CACHE": "0"
    }


def _fresh(code, cache=None):
    own = {"JAX_ENABLE_COMPILATION_CACHE": "1", "XDG_CACHE_HOME": cache} if cache else {}
    settings = {"env": no_cache() | own, "check": True, "capture_output": True}
    return seconds(lambda: subprocess.run([sys.executable, "-c", code], **settings)).seconds


def rows():
    plain = statistics.median(_fresh(_PLAIN) for _ in range(3))

    def row(label, took, most):
        return label, f"{took:.1f} s", f"{took / plain:.1f}", verdict(took / plain, most)

    yield "Importing JAX and diffrax, and one `diffeqsolve`", f"{plain:.1f} s", "1", ""
    for name, (code, most, with_gradient) in _MODELS.items():
        yield row(name, _fresh(code + "f(x)"), most)
        yield row("Its gradient", _fresh(code + "jax.grad(f)(x)"), with_gradient)
    yield row("The gradient of 20,000 premiums in two tables", _fresh(_TABLES), 3)
    with tempfile.TemporaryDirectory() as folder:
        _fresh(_COMMAND.format(["new", "ruin", folder]))
        for name, most in ("`jaxrisk run` of the ruin starter", 5), ("Again, with its cache", 2):
            yield row(name, _fresh(_COMMAND.format(["run", folder]), folder), most)
    with_jaxrisk(40.0, 20.0)
    warm = 1e3 * best(lambda: with_jaxrisk(41.0, 21.0))
    name = "A warm three-state premium, with building its model"
    yield name, f"{warm:.1f} ms", "", verdict(warm, 2, " ms")


def verdict(found, most, unit=""):
    return f"at most {most}{unit}: {'met' if found <= most else '**missed**'}"
