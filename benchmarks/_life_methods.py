"""Each life method on the work that it is for, against the plain route on the same work."""

import contextlib
from unittest import mock

import _portfolio
import _table
import jax
import jax.numpy as jnp
import numpy as np
from _race import best, seconds
from _waiting import verdict

from jaxrisk import life
from jaxrisk.life._methods import select

POLICIES, FEW = 4096, 128
_FLAT = _table.basis(life.Interest(force=_table.FORCE))


def _on_tables(age, term):
    return _portfolio.premium(age, term, *_portfolio.tables(_portfolio.RATES), _portfolio.FORCE)


def _indexed(age, term):
    paid = life.Annuity("alive", lambda t: 1.02 ** jnp.floor(t), frequency=12)
    return life.reserve(life.Policy(age=age, term=term, state="alive", benefits=[paid]), _FLAT)


def _savings(age, term, amount):
    benefits = [life.Endowment("a", 1e5), life.Insurance("a", "d", amount)]
    paid = [life.Annuity("a", 1)]
    policy = life.Policy(age=age, term=term, state="a", benefits=benefits, premiums=paid)
    law = life.Makeham(a=5e-4, b=7.6e-5, c=1.091)
    return life.premium(policy, life.Basis({("a", "d"): law}, life.Interest(force=0.03)))


_GREATER = life.ByReserve(lambda t, v: jnp.maximum(5e4, v))
# The work, the method that takes it, and any target in microseconds.
_WORK = {
    "Monthly premiums on a table": (lambda *x: _table.price(_FLAT, *x), "commutation", None),
    "Monthly payments that are a function of time, on a table": (_indexed, "exponential", 50),
    "Three states on two tables": (_on_tables, "exponential", None),
    "Three states on Makeham laws": (_portfolio.with_jaxrisk, "explicit", None),
    "A cover that is a function of time": (
        lambda *x: _savings(*x, lambda t: 1e5 * jnp.exp(-0.05 * t)),
        "explicit",
        None,
    ),
    "The premium for the greater of a cover and the reserve": (
        lambda *x: _savings(*x, _GREATER),
        "thiele",
        None,
    ),
}


def _each(function, count, is_plain=False):
    """The seconds for one policy, and for the first call. A narrow batch is never explicit."""
    jax.clear_caches()
    plain = mock.patch.object(select, "_exact_method", return_value=None)
    run, columns = jax.jit(jax.vmap(function)), map(jnp.asarray, _portfolio.policies(count))
    ages, terms = columns
    with plain if is_plain else contextlib.nullcontext():
        found, first = seconds(lambda: run(ages, terms))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))
    return best(lambda: run(ages, terms), 1.5) / count, first


def _reserves(age, term, **where):
    moves = {("a", "i"): life.Makeham(a=4e-4, b=3.5e-6, c=1.148), ("i", "a"): 0.05}
    moves |= dict.fromkeys([("a", "d"), ("i", "d")], life.Makeham(a=5e-4, b=7.6e-5, c=1.091))
    paid = {"benefits": [life.Annuity("i", 1e3)], "premiums": [life.Annuity("a", 1)]}
    policy = life.Policy(age=age, term=term, state="a", **paid)
    return life.reserve(policy, life.Basis(moves, life.Interest(force=0.04)), **where)


def rows():
    for name, (function, method, most) in _WORK.items():
        each, first = _each(function, POLICIES)
        gain = "" if method == "thiele" else f"{_each(function, FEW, True)[0] / each:,.0f}"
        target = "" if most is None else verdict(each * 1e6, most, " µs")
        yield name, method, f"{each * 1e6:.3g} µs", gain, target, f"{first:.1f} s"
    unit = _each(_reserves, 512)[0]
    each, first = _each(
        lambda age, term: _reserves(age, term, t=jnp.linspace(0, term, 300), state=["a", "i"]), 512
    )
    name = f"Reserves at 300 dates in two states: {each / unit:.0f} times those at issue"
    yield (
        name,
        "thiele",
        f"{each * 1e6:.3g} µs",
        "",
        verdict(each / unit, 20, " times"),
        f"{first:.1f} s",
    )
