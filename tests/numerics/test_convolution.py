import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

from jaxrisk._numerics.polynomials import gauss_panels
from jaxrisk._numerics.space.convolution import projected_tail, shift_form
from jaxrisk._numerics.space.elements import Elements
from jaxrisk._numerics.space.tails import Tail

pytestmark = pytest.mark.quick

EDGES = np.array([0.0, 0.1, 1.0, 1.5, 2.0, 2.25, 5.0])
ELEMENTS = Elements(jnp.array(EDGES), 4)
P, Q = jnp.asarray(np.random.default_rng(0).normal(size=(2, 24)))
NONE = jnp.zeros(0)


@jax.jit
def overlap(z):
    """∫ p(x) q(x - z) dx by brute force."""
    cuts = jnp.sort(jnp.clip(jnp.append(EDGES, EDGES + z), z, EDGES[-1]))
    x, w = (part.ravel() for part in gauss_panels(cuts, 4))
    return w @ (ELEMENTS.interpolate(P, x) * ELEMENTS.interpolate(Q, x - z))


@jax.jit
def form(tail):
    return P @ shift_form(ELEMENTS, tail)[0] @ Q


def atom(z):
    return Tail.of(jnp.exp, NONE, jnp.array([z]), jnp.ones(1))


@pytest.mark.parametrize("z", [1e-3, 0.1, 0.5, 0.77, 1.0, 3.3, 5.0, 9.0])
def test_an_atom_gives_the_exact_shift(z):
    assert form(atom(z)) == pytest.approx(float(overlap(z) - overlap(0.0)), abs=1e-12)


def test_gradient_in_an_atoms_position():
    slope = jax.grad(lambda z: form(atom(z)))(0.77)
    assert slope == pytest.approx(float(jax.grad(overlap)(0.77)), rel=1e-10)


def test_a_density_matches_quadrature():
    tail = Tail.of(lambda z: jnp.exp(-z), jnp.array([0.5, 0.5, 1.3, 4, 8, 16, 40]), NONE, NONE)
    cuts = np.unique(np.abs(EDGES[:, None] - EDGES))
    expected = sum(
        integrate.quad(lambda z: float(overlap(z)) * np.exp(-z), a, b)[0]
        for a, b in itertools.pairwise(cuts)
    )
    assert form(tail) == pytest.approx(expected - float(overlap(0.0)), abs=1e-11)
    weights = gauss_panels(ELEMENTS.edges, 4)[1].ravel()
    mean = weights @ (jax.jit(projected_tail)(ELEMENTS, tail) * ELEMENTS.nodes)
    assert mean == pytest.approx(1 - 6 * np.exp(-5), abs=1e-13)
