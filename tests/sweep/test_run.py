import errno
import io
import os
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import distributions as dist
from jaxrisk import life, sweep
from jaxrisk.sweep._kernel import Kernel
from tests.strict import assert_close, assert_same

pytestmark = pytest.mark.quick


def annuity(policy, force):
    return life.reserve(policy, life.Basis({("alive", "dead"): 0.02}, life.Interest(force=force)))


def mean(x):
    return dist.Exponential(mean=x).mean()


def test_policies_by_scenarios_with_totals_and_gradients():
    terms, forces = np.linspace(1, 40, 23), np.array([0.0, 0.03, 0.05])
    policies = life.Policy(age=40.0, term=terms, state="alive", benefits=[life.Annuity("alive", 1)])
    grid = sweep.Grid(policy=policies, force=forces)
    found = sweep.run(annuity, grid, 10, gradient="force", sum_over="policy")

    def exact(force):
        return jnp.sum(-jnp.expm1(-(0.02 + force) * terms) / (0.02 + force))

    value, slope = jax.vmap(jax.value_and_grad(exact))(forces)
    assert_close(found.value, value, rtol=1e-9)
    assert_close(found.gradient["force"], slope, rtol=1e-8)
    assert found.to_frame().columns == ["force", "value", "gradient.force", "ok", "reason"]


@pytest.mark.parametrize("seed", range(8))
def test_any_shape_chunk_and_sum(seed):
    random = np.random.default_rng(seed)
    axes = {name: random.random(random.integers(0 if seed == 0 else 1, 8)) for name in "abc"}
    summed = [name for name in "abc" if random.random() < 0.5]
    found = sweep.run(
        lambda a, b, c: {"pair": jnp.stack([a + b * c, a]), "high": a > 0.5},
        sweep.Grid(**axes),
        int(random.integers(1, 60)),
        sum_over=summed,
    )
    a, b, c = np.meshgrid(*axes.values(), indexing="ij")
    places = tuple("abc".index(name) for name in summed)
    assert_close(found.value["pair"], np.stack([a + b * c, a], -1).sum(places))
    assert_same(found.value["high"], (a > 0.5).sum(places))
    assert found.to_frame().height == found.ok.size


def test_no_scenarios():
    assert sweep.run(mean, np.zeros(0)).value.shape == (0,)


def test_one_compilation_serves_a_ragged_last_chunk(caplog):
    with jax.log_compiles():
        found = sweep.run(lambda x: 2 * x, np.arange(11.0), 4)
    assert sum(record.message.startswith("Compiling") for record in caplog.records) == 1
    assert_same(found.value, 2 * np.arange(11))


def test_a_bad_scenario_has_a_reason_and_spoils_no_other():
    laws = [dist.Pareto(shape=shape, scale=2.0) for shape in (3.0, -1.0, 1.0)]
    found = sweep.run(lambda law: law.mean(), laws)
    assert_same(found.value, [1, np.nan, np.inf], nan_ok=True)
    assert found.ok.tolist() == [True, False, True]
    assert found.message(0) == ""
    assert "shape is -1" in found.to_frame()["reason"][1]

    slopes = sweep.run(mean, [1.0, -1.0], gradient=True)
    assert_same(slopes.gradient, [1, np.nan], nan_ok=True)
    assert "mean is -1" in slopes.message(1)
    assert "no derivative" in sweep.run(lambda x: jnp.sqrt(x * x), [0.0], gradient=True).message(0)


def test_a_sum_with_a_bad_term_says_which():
    grid = sweep.Grid(size=[3.0, 2.0, 1.0], less=[0.0, 2.5])
    found = sweep.run(lambda size, less: mean(size - less), grid, 2, sum_over="size")
    assert_same(found.value, [6, np.nan], nan_ok=True)
    assert found.failures.tolist() == [0, 2]
    assert found.message(1).startswith("At size 1: ")


def test_a_bar_shows_on_a_terminal_only(monkeypatch, capsys):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    sweep.run(lambda x: x, [1.0])
    assert capsys.readouterr().err == ""
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    sweep.run(lambda x: x, [1.0])
    assert "Solving" in terminal.getvalue()


@pytest.fixture
def solved(monkeypatch):
    calls, solve = [], Kernel.solve
    monkeypatch.setattr(Kernel, "solve", lambda *args: calls.append(1) or solve(*args))
    return calls


def test_a_full_disk_loses_no_chunk_and_a_damaged_one_is_solved_again(
    tmp_path, monkeypatch, solved
):
    def run():
        return sweep.run(mean, np.arange(-1.0, 9), 2, checkpoint=tmp_path)

    def full_after_three(descriptor):
        if len(solved) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_after_three)
        with pytest.raises(OSError, match=r"No space left.*finished chunks are kept"):
            run()
    *chunks, manifest = sorted(tmp_path.iterdir())
    assert (len(chunks), manifest.name) == (3, "sweep.json")
    chunks[1].write_bytes(chunks[1].read_bytes()[:100])
    solved.clear()
    found = run()
    assert len(solved) == 3
    assert_same(found.value, [np.nan, np.nan, *range(1, 9)], nan_ok=True)
    assert "mean is -1" in found.message(0)


def test_a_resume_with_changed_inputs_is_refused(tmp_path, solved):
    def run(scenarios=(1.0, 2.0), chunk_size=1, table=None, factor=1.0, f=jnp.sin):
        table = np.arange(5000.0) if table is None else table
        inner = jax.jit(lambda x: factor * f(x * table).sum())
        return sweep.run(lambda x: inner(x), list(scenarios), chunk_size, checkpoint=tmp_path)

    first = run()
    assert_same(run().value, first.value)
    assert len(solved) == 2
    table = np.arange(5000.0)
    table[2500] += 1e-9
    changes = {"scenarios": (1.0, 3.0), "chunk_size": 2, "table": table, "factor": 1 + 1e-15}
    for name, value in (changes | {"f": jnp.cos}).items():
        with pytest.raises(ValueError, match="cannot be resumed"):
            run(**{name: value})


@pytest.mark.parametrize("as_array", [np.asarray, jnp.asarray])
@pytest.mark.parametrize(
    "nest",
    [
        lambda f: f,
        jax.jit,
        lambda f: jax.checkpoint(jax.jit(f)),
        lambda f: lambda x: jax.lax.cond(x > 0, jax.jit(f), jnp.sin, x),
        lambda f: jax.jit(lambda x: jax.lax.map(jax.jit(f), x[None])),
    ],
)
def test_a_changed_sample_is_noticed_at_any_depth(tmp_path, solved, nest, as_array):
    def run(middle):
        sample = as_array(np.where(np.arange(500) == 250, middle, 1.0))
        return sweep.run(nest(lambda x: jnp.mean(x * sample)), [1.0], checkpoint=tmp_path)

    assert_same(run(2.0).value, run(2.0).value)
    assert len(solved) == 1
    with pytest.raises(ValueError, match="cannot be resumed"):
        run(3.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sweep.run(mean, {"a": np.ones(2), "b": np.ones(3)}), "a has 2, b has 3"),
        (lambda: sweep.run(mean, 1.0), "there is none"),
        (lambda: sweep.run(mean, ["F", "M"]), "must be numbers"),
        (lambda: sweep.run(mean, [1.0], 0), "chunk_size is 0"),
        (lambda: sweep.run(mean, sweep.Grid(x=[1.0]), sum_over="y"), "'y', which is not one of x"),
        (lambda: sweep.stack([dist.Exponential(mean=1), 1.0]), "Scenario 1 differs"),
        (lambda: jax.jit(lambda x: sweep.run(mean, x))(jnp.ones(2)), "outside jit"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_full_solution_is_judged_by_its_status():
    policies = life.Policy(
        age=40, term=np.array([1, -1]), state="a", benefits=[life.Annuity("a", 1)]
    )
    basis = life.Basis({("a", "d"): 0.02}, life.Interest(force=0.0))
    found = sweep.run(lambda policy: life.solve(policy, basis), policies)
    assert found.ok.tolist() == [True, False]
    assert "term is -1" in found.message(1)


def test_a_function_with_a_callback_is_not_resumed(tmp_path):
    def run(factor):
        def f(x):
            return jax.pure_callback(lambda y: factor * y, x, x, vmap_method="sequential")

        return sweep.run(lambda x: jax.jit(f)(x), [1.0, 2.0], 1, checkpoint=tmp_path)

    with pytest.warns(UserWarning, match="cannot be resumed"):
        assert_same(run(2.0).value, [2.0, 4.0])
    with pytest.raises(ValueError, match="f uses a callback"):
        run(3.0)


def test_a_callback_that_only_raises_or_prints_is_resumed(tmp_path, solved):
    def f(x):
        jax.debug.print("{}", x)
        return 2 * eqx.error_if(x, x < 0, "x is negative")

    for _ in range(2):
        assert_same(sweep.run(f, [1.0, 2.0], 1, checkpoint=tmp_path).value, [2.0, 4.0])
    assert len(solved) == 2
