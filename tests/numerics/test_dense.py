import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from jaxrisk._numerics.dense import linear_solve
from tests.strict import assert_close

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(("count", "size"), [(0, 3), (5, 3), (30, 20), (3, 50)])
def test_batches_and_their_derivatives_match_jax(count, size):
    random = np.random.default_rng(0)
    matrices = random.normal(size=(count, size, size)) + size * random.permutation(np.eye(size))
    targets = random.normal(size=(2, size))

    def found(solve):
        each = jax.value_and_grad(lambda a, b: jnp.sum(solve(a, b) ** 2), (0, 1))
        return jax.jit(jax.vmap(jax.vmap(each, (0, None)), (None, 0)))(matrices, targets)

    for x, y in zip(
        *map(jax.tree.leaves, map(found, (linear_solve, jnp.linalg.solve))), strict=True
    ):
        assert_close(x, y, rtol=1e-9, atol=1e-15)


def test_the_package_has_no_other_solve():
    sources = Path(jaxrisk.__file__).parent.rglob("*.py")
    unsafe = "jnp.linalg.solve(", "jnp.linalg.inv(", "jnp.linalg.eig", "linalg.expm("
    found = [x.name for x in sources if any(y in x.read_text("utf-8") for y in unsafe)]
    assert found == ["dense.py"]


STIFF_ON_EVERY_CORE = """
import numpy as np
from jaxrisk import life, sweep
from tests.strict import assert_close

def reserve(rate):
    moves = {("a", "b"): rate, ("b", "a"): rate}
    policy = life.Policy(age=40, term=10, state="a", benefits=[life.Annuity("b", 1)])
    return life.reserve(policy, life.Basis(moves, life.Interest(force=0.0)))

rates = np.linspace(50, 100, 4000)
found = sweep.run(reserve, rates, progress=False).value
assert_close(found, 5 - 1 / (4 * rates), rtol=1e-8)
"""


def test_a_stiff_batch_on_every_core_does_not_hang():
    devices = {"JAX_NUM_CPU_DEVICES": str(min(os.cpu_count(), 8))}
    command = [sys.executable, "-c", STIFF_ON_EVERY_CORE]
    root = Path(__file__).parents[2]
    assert subprocess.run(command, cwd=root, env=os.environ | devices, timeout=600).returncode == 0
