"""Each piece of `jaxrisk._jax` against what it needs of JAX. A failure means that JAX changed."""

import re
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from jaxrisk._jax import programs
from jaxrisk._jax.batches import WIDE, blockwise, in_blocks
from jaxrisk._jax.compiling import jit_sharing
from jaxrisk._jax.jacobians import by_forward_mode, with_jacobian
from jaxrisk._jax.loops import repeat_while, while_running
from jaxrisk._jax.tangents import doubt, is_differentiated, largest_over_tangents
from jaxrisk._jax.tracers import distinct_arrays, in_any_member
from tests.strict import assert_close

pytestmark = pytest.mark.quick


def test_nothing_else_imports_what_may_change():
    moving = re.compile(r"jax\.(_src|core|extend|interpreters)|equinox\.internal")
    root = Path(jaxrisk.__file__).parent
    users = {
        x.relative_to(root).parts[0]
        for x in root.rglob("*.py")
        if moving.search(x.read_text("utf-8"))
    }
    assert users == {"_jax"}
    assert not any("jax._src" in x.read_text("utf-8") for x in root.rglob("*.py"))


def test_a_traced_array_keeps_its_identity():
    counts = []

    @jit_sharing
    def count(*arrays):
        counts.append(len(distinct_arrays(arrays)[0]))

    jax.jit(lambda x, y: count(x, y, x))(1.0, 1.0)
    assert counts == [2]


def test_a_flag_is_shared_by_all_members():
    assert jax.vmap(in_any_member, out_axes=None)(jnp.array([False, True]))


def test_a_function_may_read_its_tangents():
    def seen(x):
        largest = largest_over_tangents(lambda _, tangent: abs(tangent), 3 * x[0] + 5 * x[1])
        return x[0] * (largest + is_differentiated(x)), None

    assert by_forward_mode(seen, jnp.ones(2))[0] == 0
    assert_close(jax.grad(lambda x: by_forward_mode(seen, x)[0])(jnp.ones(2)), [6, 0])
    slopes = [
        jax.jvp(lambda x: doubt(lambda _, change: change > 1, x), (0.0,), (d,))[1]
        for d in (0.5, 2.0)
    ]
    assert_close(slopes, [0, np.nan], nan_ok=True)


def test_hoisting_leaves_only_the_cell_that_is_read():
    table = jnp.arange(100.0)
    pure, numbers = programs.hoisted(lambda x: x * jnp.exp(table)[2], 1.0)
    assert [x.shape for x in numbers] == [()]
    assert_close(pure(numbers, 3.0), 3 * np.exp(2))


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: jax.nn.relu(x - k),
        lambda k: lambda x: jax.lax.cond(x > 0, lambda: jnp.maximum(x, k), lambda: k),
        lambda k: lambda x: jnp.searchsorted(jnp.array([k, 9.0]), x).astype(float),
    ],
)
def test_programs_show_their_comparisons_and_compare_by_structure(make):
    first, second = (programs.trace_flat(make(k), 1)[0] for k in (1.0, 2.0))
    assert {eqn.primitive.name for eqn in first.eqns} & {"max", "lt", "le_to", "lt_to"}
    assert programs.structure(first) == programs.structure(second)
    assert hash(programs.structure(first)) == hash(programs.structure(second))


class State(NamedTuple):
    value: jax.Array
    left: jax.Array
    running: jax.Array


class Notes(NamedTuple):
    retry: jax.Array


def multiply(x):
    def step(old):
        value = jnp.where(old.running, old.value * x, old.value)
        return State(value, old.left - 1, old.left > 1)

    return step


def power(mode, wanted, x, count):
    first = State(jnp.ones_like(x), count, wanted & (count > 0))
    return while_running(multiply(x), first, mode, 3).value.sum(), Notes(jnp.array(False))


@pytest.mark.parametrize("size", [2, 20, 600])  # Forward mode, reverse mode, and bounded loops.
def test_a_loop_is_differentiated_twice_in_any_mode(size):
    def total(x):
        each = jax.vmap(lambda n: with_jacobian(power, x, n, outputs=1, effort=n)[0])
        return each(jnp.array([0.0, 2.0, 8.0])).sum()

    x = jnp.linspace(0.5, 1.5, size)
    assert_close(jax.grad(total)(x), 2 * x + 8 * x**7, 1e-13)
    assert_close(jax.grad(lambda x: jax.grad(total)(x).sum())(x), 2 + 56 * x**6, 1e-13)


def test_a_bounded_loop_stops_early():
    def value(x):
        return repeat_while(
            lambda s: s.running, multiply(x), State(x / x, 5, jnp.array(True)), 100
        ).value

    assert_close(jax.value_and_grad(value)(2.0), [32, 80])


def test_batches_are_told_their_width_and_keep_their_order():
    solve = in_blocks(lambda is_wide, leaves: leaves[0] + is_wide)
    for size in WIDE - 1, 2500:
        x = jnp.cos(jnp.arange(size)) + 2
        assert_close(jax.vmap(lambda x: solve([x]))(x), x + (size >= WIDE))
    assert_close(jax.vmap(lambda x: blockwise(lambda leaves: 2 * leaves[0], 7)([x]))(x), 2 * x)
