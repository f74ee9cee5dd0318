"""Time and memory at ten times the size. Memory is XLA's own count of a call's working arrays.

For ruin, that count includes the finer mesh, which is reserved even when it is not needed.
"""

import jax
import jax.numpy as jnp
from _portfolio import policies, with_jaxrisk
from _race import best

from jaxrisk import distributions as dist
from jaxrisk import life, ruin


def _policies(count):
    return jax.vmap(with_jaxrisk), *map(jnp.asarray, policies(count))


def _states(count):
    def reserve(age):
        law = life.Makeham(a=0.1, b=1e-4, c=1.1)
        moves = {(str(i), str((i + 1) % count)): law for i in range(count)}
        policy = life.Policy(age=age, term=30, state="0", benefits=[life.Annuity("1", 1)])
        return life.reserve(policy, life.Basis(moves, life.Interest(force=0.03)))

    return reserve, 40.0


def _book(rate=1.0):
    return ruin.Surplus(premium=1.3, claim_rate=rate, claims=dist.Gamma(shape=2.0, scale=0.5))


def _regimes(count):
    books = [_book(rate) for rate in jnp.linspace(0.8, 1.2, count)]
    model = ruin.Regimes(books, generator=1 - count * jnp.eye(count))
    return lambda model: ruin.probability(model, 5.0, elements=28), model


def _by_horizon(horizon):
    return ruin.probability(_book(), 5.0, horizon)


def _mesh(count):
    return lambda model: ruin.probability(model, 5.0, elements=count, tolerance=1e-5), _book()


_SIZES = {
    "Policies": (_policies, 20_000),
    "States": (_states, 3),
    "Regimes": (_regimes, 1),
    "Years to the horizon of ruin": (lambda years: (_by_horizon, float(years)), 10),
    "Mesh elements": (_mesh, 28),
}


def _cost(function, *arguments):
    compiled = jax.jit(function).lower(*arguments).compile()
    assert jnp.isfinite(compiled(*arguments)).all()
    return best(lambda: compiled(*arguments)), compiled.memory_analysis().temp_size_in_bytes


def rows():
    for name, (job, size) in _SIZES.items():
        (time, memory), (longer, more) = _cost(*job(size)), _cost(*job(10 * size))
        ratios = f"{longer / time:.1f}", f"{more / memory:.1f}"
        yield (
            name,
            f"{size:,} to {10 * size:,}",
            *ratios,
            f"{longer:.2g} s",
            f"{more / 1e6:,.0f} MB",
        )
