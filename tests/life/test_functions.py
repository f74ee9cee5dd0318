"""Users' functions with rules of their own, branches and networks: right, and compiled once."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxrisk import life
from tests.strict import assert_close

POLICY = life.Policy(age=40, term=10, state="a", benefits=[life.Endowment("a", 1)])

FUNCTIONS = {
    "relu": lambda k: lambda x: 0.01 * jax.nn.relu(x - k),
    "softplus": lambda k: lambda x: 0.01 * jax.nn.softplus(3 * (x - k)),
    "logaddexp": lambda k: lambda x: 0.001 * jnp.logaddexp(x, k),
    "cond": lambda k: lambda x: jax.lax.cond(x < k, lambda: 0.001 * k, lambda: 0.001 * (2 * x - k)),
}


@pytest.fixture
def compilations():
    found = []

    def note(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):  # Also when the disk has the code.
            found.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield found
    jax.monitoring.unregister_event_duration_listener(note)


def hazard(intensity):
    return -jnp.log(
        life.reserve(POLICY, life.Basis({("a", "d"): intensity}, life.Interest(force=0)))
    )


def by_midpoints(intensity):
    return jax.vmap(intensity)(40 + (np.arange(200_000) + 0.5) / 20_000).mean() * 10


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.quick] * (x == "relu")) for x in FUNCTIONS]
)
def test_a_function_is_right_and_compiles_once(name, compilations):
    def both(k):
        return hazard(FUNCTIONS[name](k)), jax.grad(lambda k: hazard(FUNCTIONS[name](k)))(k)

    found = both(43.7)
    assert compilations
    compilations.clear()
    later = both(46.25)
    assert not compilations
    for k, values in (43.7, found), (46.25, later):
        assert_close(
            values, jax.value_and_grad(lambda k: by_midpoints(FUNCTIONS[name](k)))(k), 1e-7
        )


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __init__(self, seed):
        self.layers = eqx.nn.MLP("scalar", "scalar", 10, 2, key=jax.random.key(seed))

    def __call__(self, age):
        return 0.05 * jax.nn.softplus(self.layers(age / 2 - 22.5))


@pytest.mark.slow
def test_a_network_is_right_and_compiles_once(compilations):
    networks, solve = [Network(0), Network(1)], eqx.filter_value_and_grad(hazard)
    found = [solve(networks[0])]
    compilations.clear()
    found.append(solve(networks[1]))
    assert not compilations
    for network, (value, slopes) in zip(networks, found, strict=True):
        exact, expected = eqx.filter_value_and_grad(by_midpoints)(network)
        assert_close(value, exact, 1e-8)
        # The midpoint rule is only of first order for a derivative that jumps at a kink.
        assert_close(ravel_pytree(slopes)[0], ravel_pytree(expected)[0], atol=2e-6)


def test_two_rules_for_the_same_value_are_not_confused():
    def slope(factor):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
        return jax.grad(lambda k: hazard(lambda x: same(k + 0 * x)))(0.01)

    assert_close([slope(1.0), slope(3.0)], [10.0, 30.0], 1e-8)
