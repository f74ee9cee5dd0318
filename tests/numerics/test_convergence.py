"""The orders of convergence of the ruin solver's two discretisations."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

from jaxrisk._numerics.polynomials import gauss_panels
from jaxrisk._numerics.space.convolution import projected_tail, shift_form
from jaxrisk._numerics.space.elements import Elements
from jaxrisk._numerics.space.tails import Tail
from jaxrisk._numerics.time.radau import Radau, factor_stages

pytestmark = pytest.mark.quick


def fitted_order(counts, errors):
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


@pytest.mark.parametrize("order", [2, 4])
def test_elements_converge_at_their_order(order):
    @jax.jit
    def error(edges):
        """Of 2ψ' + E[ψ(r - Z) - ψ(r)] = 0, whose solution is exp(-r / 2) / 2."""
        elements, none = Elements(edges, order), jnp.zeros(0)
        tail = Tail.of(lambda z: jnp.exp(-z), jnp.arange(1.0, 40, 2), none, none)
        forward, mass = elements.derivatives()[0], gauss_panels(edges, order)[1].reshape(-1, 1)
        matrix = 2 * forward.matrix + shift_form(elements, tail)[0] / mass
        source = projected_tail(elements, tail) + forward.above * jnp.exp(-edges[-1] / 2)
        found = jnp.linalg.solve(-matrix, source)
        return jnp.abs(found - jnp.exp(-elements.nodes / 2) / 2).max()

    errors = [error(jnp.linspace(0, 4, count + 1)) for count in (8, 16)]
    assert fitted_order([8, 16], errors) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("trend", [0.0, 1.0])
def test_radau_is_of_order_eleven(trend):
    def matrix(t):
        return jnp.array([[-0.5, 12 + trend * t], [-12.0, 0.0]])

    def factor(t0, t1):
        def resolvent(shift):
            return lambda b: jnp.linalg.solve(jnp.eye(2) - shift * matrix((t0 + t1) / 2), b)

        return factor_stages(resolvent, t1 - t0)

    def slope(t, y, _=None):
        return matrix(t) @ y + t

    @jax.jit
    def solve(count):
        term, solver = diffrax.ODETerm(slope), Radau(factor)
        return diffrax.diffeqsolve(term, solver, 0.0, 1.0, 1 / count, jnp.ones(2)).ys[0]

    exact = integrate.solve_ivp(jax.jit(slope), (0, 1), [1, 1], "DOP853", rtol=1e-13, atol=1e-14)
    errors = [np.linalg.norm(solve(count) - exact.y[:, -1]) for count in (4.0, 8.0)]
    assert fitted_order([4, 8], errors) == pytest.approx(11, abs=0.3)
