"""Each specialisation against the plain route, and the equations in a user's own hands."""

import itertools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.integrate import quad

from jaxrisk import life
from tests.strict import assert_close

AGES = np.arange(40, 71)
Q = np.append(0.004 * 1.15 ** np.arange(30), 1.0)


def model(x, sick, die, rate=1.0):
    age, term, recovery, force = x
    moves = {("well", "ill"): sick, ("ill", "well"): recovery}
    moves |= {("well", "dead"): die, ("ill", "dead"): life.Scaled(die, factor=1.5)}
    policy = life.Policy(
        age=age,
        term=term,
        state="well",
        benefits=[
            life.Annuity("ill", 10, start=1.5),
            life.Insurance("ill", "dead", 50, frequency=1),
        ],
        premiums=[life.Annuity("well", rate, frequency=4)],
    )
    return policy, life.Basis(moves, life.Interest(force=force))


def rows(count):
    found = np.random.default_rng(3).uniform([41, 2, 0, -0.01], [65, 9, 3, 0.06], (count, 4))
    found[::2, :2] = np.round(found[::2, :2])
    return jnp.asarray(found)


def with_method(x, *laws, **settings):
    found = life.solve(*model(x, *laws), **settings)
    return found.value, found


@pytest.mark.slow
def test_exact_steps_in_several_states_agree_with_the_plain_route():
    table, points = life.LifeTable(ages=AGES, q=Q), rows(8).at[1, 2].set(400.0)
    laws = 0.05, table, lambda t: 1.03**t

    def both(x):
        exact = jax.grad(with_method, has_aux=True)(x, *laws)
        return exact, jax.grad(with_method, has_aux=True)(x, life.Gompertz(b=0.05, c=1), *laws[1:])

    (slopes, exact), (expected, plain) = jax.jit(lambda x: jax.lax.map(both, x))(points)
    assert (set(exact.method), set(plain.method)) == ({"exponential"}, {"thiele"})
    assert_close(exact.value, plain.value, atol=1e-8)
    assert_close(slopes, expected, 1e-7, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sick", [life.Gompertz(b=1e-4, c=1.12), lambda x: 1e-3 * jnp.abs(x - 50.3)]
)
def test_a_wide_batch_agrees_with_the_plain_route_and_hands_on_a_stiff_member(sick):
    points, laws = rows(300).at[5, 2].set(3e3), (sick, life.Makeham(a=1e-3, b=3e-5, c=1.1))
    solve = jax.grad(lambda x: with_method(x, *laws), has_aux=True)
    slopes, found = jax.jit(jax.vmap(solve))(points)
    assert found.method[5] == "thiele"
    assert (found.method == "explicit").mean() > 0.98
    expected, plain = jax.jit(lambda x: jax.lax.map(solve, x))(points[:12])
    assert set(plain.method) == {"thiele"}
    assert_close(found.value[:12], plain.value, atol=1e-7)
    assert_close(slopes[:12], expected, 2e-7, 1e-7)


def test_a_probability_that_all_but_vanishes_keeps_its_digits():
    basis = life.Basis({("a", "b"): 3.0, ("b", "c"): 1e-9}, life.Interest(force=0.0))
    found = life.probabilities(life.Policy(age=0, term=0, state="a"), basis, at=100.0)
    assert_close([found["a"], found["c"]], [np.exp(-300), -np.expm1(-1e-9 * (100 - 1 / 3))], 1e-11)


def test_a_derivative_that_the_value_does_not_show_is_resolved_in_a_wide_batch():
    def value(scale, term):
        policy = life.Policy(age=40, term=term, state="a", benefits=[life.Insurance("a", "d", 1)])
        basis = life.Basis(
            {("a", "d"): lambda x: scale * jnp.sin(3 * x) ** 2}, life.Interest(force=0)
        )
        return life.reserve(policy, basis)

    terms = np.linspace(5, 20, 256)
    expected = terms / 2 - (np.sin(6 * (40 + terms)) - np.sin(240)) / 12
    assert_close(jax.vmap(jax.grad(value), (None, 0))(0.0, terms), expected, 1e-7)


@pytest.mark.quick
def test_thiele_and_kolmogorov_can_be_handed_to_diffeqsolve():
    policy, basis = model(
        (44.5, 3.2, 0.7, 0.03), life.Gompertz(b=1e-3, c=1.1), life.LifeTable(ages=AGES, q=Q)
    )
    contract, steps = life.Contract(policy, basis, 2.0), diffrax.PIDController(1e-11, 1e-11)

    @eqx.filter_jit
    def solve(equation, start, end, y):
        term = diffrax.ODETerm(equation)
        found = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), start, end, None, y, contract, stepsize_controller=steps
        )
        return jax.tree.map(lambda x: x[0], found.ys)

    dates = jnp.asarray(contract.dates())
    assert_close(dates, sorted({*np.arange(13) / 4, 3.2, 3.5, 4.0}))
    V = contract.before(dates[-1], dict.fromkeys(contract.states, 0.0))
    for later, earlier in zip(dates[:0:-1], dates[-2::-1], strict=True):
        V = contract.before(earlier, solve(life.thiele, later, earlier, V))
    assert_close(
        [V["well"], V["ill"]], life.reserve(policy, basis, 0, ["well", "ill"], premium=2), 1e-8
    )
    p = {"well": jnp.ones(()), "ill": jnp.zeros(()), "dead": jnp.zeros(())}
    for earlier, later in itertools.pairwise(dates[:5]):
        p = solve(life.kolmogorov, earlier + 1e-9, later, p)
    assert_close(*(ravel_pytree(x)[0] for x in (p, life.probabilities(policy, basis, 1.0))), 1e-8)


def annuity(intensity, **settings):
    policy = life.Policy(age=40, term=10, state="a", benefits=[life.Annuity("a", 1)])
    return life.reserve(
        policy, life.Basis({("a", "d"): intensity}, life.Interest(force=0.03)), **settings
    )


@pytest.mark.parametrize(
    "solver",
    [diffrax.HalfSolver(diffrax.Tsit5()), diffrax.Dopri8()],
)
def test_any_solver_that_diffeqsolve_takes(solver):
    found = jax.value_and_grad(lambda mu: annuity(mu, solver=solver))(0.02)
    assert_close(found, jax.value_and_grad(lambda k: -jnp.expm1(-10 * k) / k)(0.05), 1e-7)


@pytest.mark.parametrize(
    "solver",
    [diffrax.KenCarp4(), diffrax.Euler(), diffrax.SPaRK(), diffrax.HalfSolver(diffrax.Kvaerno5())],
)
def test_any_other_solver_is_refused_by_name(solver):
    with pytest.raises(ValueError, match=f"solver is {type(solver).__name__}"):
        annuity(0.02, solver=solver)


def hidden_ramp(x):
    return (x + jnp.sqrt(x * x)) / 2  # No comparison announces its kink.


def ramp_by_quadrature(kink):
    def kept(t):
        return np.exp(-0.04 * t - 0.01 * max(40 + t - kink, 0) ** 2)

    def moved(t):
        return kept(t) * 0.02 * max(40 + t - kink, 0)

    return [quad(f, 0, 10, points=[kink - 40], epsabs=1e-13)[0] for f in (kept, moved)]


@pytest.mark.slow
@pytest.mark.parametrize(("count", "solver"), [(60, None), (256, None), (20, diffrax.Dopri8())])
def test_a_kink_that_nobody_announced_is_caught(count, solver):
    kinks = np.random.default_rng(count).uniform(40, 50, count)
    value = jax.value_and_grad(
        lambda k: annuity(lambda x: 0.01 + 0.02 * hidden_ramp(x - k), solver=solver)
    )
    values, slopes = jax.jit(jax.vmap(value))(kinks)
    expected = np.array([ramp_by_quadrature(kink) for kink in kinks])
    assert_close(values, expected[:, 0], 1e-8)
    assert_close(slopes, expected[:, 1], 1e-6, 1e-7)


def test_under_jit_a_bad_contract_gives_nan():
    def slope(intensity):
        policy = life.Policy(age=40, term=10, state="a", benefits=[life.Annuity("a", 1)])
        contract = life.Contract(
            policy, life.Basis({("a", "d"): intensity}, life.Interest(force=0))
        )
        return life.thiele(1.0, {"a": 2.0}, contract)["a"]

    assert_close(jax.jit(jax.vmap(slope))(jnp.array([0.1, -0.1])), [-0.8, np.nan], nan_ok=True)
    with pytest.raises(ValueError, match=r"a→d is -0\.1"):
        slope(-0.1)


def test_one_long_explicit_step_stays_within_its_estimate():
    def solve(age, term):
        moves = {("a", "i"): life.Makeham(a=4e-4, b=10**-5.46, c=10**0.06), ("i", "d"): 0.02}
        policy = life.Policy(age=age, term=term, state="a", benefits=[life.Annuity("i", 1)])
        return life.solve(policy, life.Basis(moves, life.Interest(force=0.03)))

    ages, terms = np.random.default_rng(0).uniform([45, 3], [60, 12], (256, 2)).T
    found, exact = (
        jax.vmap(solve)(ages, terms),
        jax.lax.map(lambda x: solve(*x).value, (ages, terms)),
    )
    assert set(found.method) == {"explicit"}
    assert_close(found.value, exact, 5e-9)
