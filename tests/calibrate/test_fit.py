import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

from jaxrisk import calibrate, life
from jaxrisk import distributions as dist
from tests.strict import assert_close


def test_a_gompertz_law_matches_poisson_regression():
    ages = np.arange(40.5, 90)
    exposures = np.linspace(5000, 300, ages.size)
    events = np.random.default_rng(0).poisson(exposures * 2e-5 * 1.1**ages)
    data = calibrate.EventLikelihood(ages=ages, events=events, exposures=exposures)
    found = calibrate.fit(data, life.Gompertz(b=1e-3, c=1.02))

    design, logs = np.stack([np.ones_like(ages), ages], 1), np.log([2e-5, 1.1])
    for _ in range(20):
        expected = exposures * np.exp(design @ logs)
        information = design.T @ (expected[:, None] * design)
        logs += np.linalg.solve(information, design.T @ (events - expected))
    assert found.status.ok
    assert_close([found.value.b, found.value.c], np.exp(logs), rtol=1e-6)
    errors = np.exp(logs) * np.sqrt(np.diag(np.linalg.inv(information)))
    assert_close(found.standard_errors, errors, rtol=1e-3)
    assert found.loss == pytest.approx(-stats.poisson.logpmf(events, expected).sum(), rel=1e-10)
    assert len(found.history) == found.steps + 1
    assert found.history[0] > found.history[-1]
    assert "standard error" in str(found)


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_truncated_and_capped_losses_match_scipy(unit):
    losses = stats.lomax.rvs(1.8, scale=3, size=3000, random_state=1)
    losses = np.minimum(losses[losses > 1], 25)

    def loss(logs):
        law = stats.lomax(np.exp(logs[0]), scale=np.exp(logs[1]))
        return np.sum(law.logsf(1) - np.where(losses < 25, law.logpdf(losses), law.logsf(25)))

    best = optimize.minimize(loss, [0, 0], method="Nelder-Mead", options={"xatol": 1e-9})
    data = calibrate.LossLikelihood(unit * losses, threshold=unit, cap=25 * unit)
    found = calibrate.fit(data, dist.Pareto(shape=5.0, scale=unit))
    assert_close(found.estimates, np.exp(best.x) * [1, unit], rtol=1e-5)


def test_mixture_weights_keep_their_sum():
    random = np.random.default_rng(2)
    losses = random.exponential(np.where(random.random(4000) < 0.8, 1.0, 20.0))
    parts = [dist.Exponential(mean=0.5), dist.Exponential(mean=5.0)]
    found = calibrate.fit(calibrate.LossLikelihood(losses), dist.Mixture(parts, weights=[0.5, 0.5]))
    assert found.names == ("laws[0].mean", "laws[1].mean", "weights[0]")
    assert found.value.weights.sum() == pytest.approx(1)
    assert np.all(np.abs(found.estimates - np.array([1, 20, 0.8])) < 3 * found.standard_errors)


def test_under_jit_vmap_and_grad_with_a_bad_row():
    def mean(losses):
        return calibrate.fit(
            calibrate.LossLikelihood(losses), dist.Exponential(mean=1.0)
        ).estimates[0]

    samples = jnp.array([[1.0, 2.0, 6.0], [1.0, -2.0, 6.0]])
    value, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(samples)
    assert_close(value, [3, np.nan], rtol=1e-7, nan_ok=True)
    assert_close(slopes, [[1 / 3] * 3, [np.nan] * 3], rtol=1e-6, nan_ok=True)


def test_slopes_of_a_fit_at_no_events_and_no_exposure():
    def rate(events, exposures):
        data = calibrate.EventLikelihood(ages=60.5, events=events, exposures=exposures)
        return calibrate.fit(data, 0.01).value

    slopes = jax.grad(rate, (0, 1))(jnp.array([0.0, 16, 0]), jnp.array([500.0, 500, 0]))
    assert_close(slopes, [[0.001, 0.001, np.nan], [-16e-6] * 3], rtol=1e-6, nan_ok=True)


def test_slopes_of_the_likelihood_at_zeros_are_right_or_nan():
    def loss(events, exposures, forces):
        data = calibrate.EventLikelihood(ages=np.arange(4), events=events, exposures=exposures)
        return data(lambda age: forces[age.astype(int)])

    at = jnp.zeros(4), jnp.array([50.0, 0, 50, 0]), jnp.array([0.1, 0.2, 0, np.inf])
    value, (by_events, by_exposure, by_force) = jax.value_and_grad(loss, (0, 1, 2))(*at)
    assert value == pytest.approx(5)
    assert_close(by_events, [-np.log(5) - np.euler_gamma, *[np.nan] * 3], nan_ok=True)
    assert_close(by_exposure, [0.1, 0.2, 0, np.nan], nan_ok=True)
    assert_close(by_force, [50, 0, 50, 0])


def test_a_fit_from_zero_moves_with_its_only_bound():
    def fitted(low):
        return calibrate.fit(lambda x: (x + 2) ** 2, 0.0, bounds={"value": (low, None)}).value

    assert jax.grad(fitted)(-1.0) == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
def test_a_curved_valley_at_any_size(size):
    found = calibrate.fit(
        lambda x: size * ((1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2), [-1.2, 1]
    )
    assert found.status.ok
    assert_close(found.value, [1, 1], rtol=1e-6)


def test_a_parameter_on_its_bound_has_no_standard_error_and_moves_with_the_bound():
    def fitted(high):
        def loss(x):
            return (x["a"] - 2) ** 2 / 2 + (x["b"] - x["a"]) ** 2 / 8

        return calibrate.fit(
            loss, {"a": 0.5, "b": 0.0}, bounds={"a": (None, high)}, likelihood=True
        )

    found = fitted(1.0)
    assert_close(found.estimates, [1, 1], rtol=1e-6)
    assert_close(found.standard_errors, [np.nan, 2], rtol=1e-6, nan_ok=True)
    assert_close(jax.jacfwd(lambda x: fitted(x).estimates)(1.0), [1, 1], rtol=1e-6)


def test_another_optimiser_and_a_fit_that_stops_short():
    def fitted(steps):
        return calibrate.fit(
            lambda x: (x - 3) ** 2, 1.0, optimiser=optax.adam(0.1), max_steps=steps
        )

    assert fitted(2000).value == pytest.approx(3, rel=1e-6)
    with pytest.warns(UserWarning, match="not converged in 5 steps"):
        found = fitted(5)
    assert not found.status.ok
    assert 1 < found.value < 3
    assert np.isnan(jax.jit(lambda: fitted(5).value)())


@pytest.mark.parametrize("loss", [lambda x: jnp.cos(x), lambda x: x, lambda x: jnp.exp(-x)])
def test_no_minimum_is_never_called_one(loss):
    with pytest.warns(UserWarning, match="not converged"):
        assert not calibrate.fit(loss, 0.0).status.ok


def events(**changes):
    return calibrate.EventLikelihood(**{"ages": [50, 60], "events": 1, "exposures": 9} | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: calibrate.fit(events(exposures=[9, 0]), 0.1), "position 1, .* no exposure"),
        (lambda: calibrate.fit(events(), life.Gompertz(b=0.0, c=1.1)), "b starts at 0"),
        (lambda: events(events=[1, 2, 3]), r"events has shape \(3,\)"),
        (
            lambda: calibrate.LossLikelihood([1, 5], threshold=2)(dist.Exponential(mean=1)),
            "loss 1 is below the threshold, 2",
        ),
        (lambda: calibrate.fit(lambda x: x, jnp.ones(2)), "one number"),
        (lambda: calibrate.fit(lambda x: x * x, 1.0, bounds={"x": (0, 2)}), "No parameter"),
        (lambda: calibrate.fit(lambda x: (x - 1) ** 2, 2.0).standard_errors, "likelihood=True"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_fit_above_a_threshold_gives_both_laws_and_says_which_is_which():
    def fit(threshold):
        data = calibrate.LossLikelihood([11.0, 12.0, 16.0], threshold=threshold)
        return calibrate.fit(data, dist.Exponential(mean=5.0))

    found = fit(10.0)
    assert_close([found.value.mean(), found.reported.mean()], [3, 13], rtol=1e-7)
    assert "ground-up law (.value)" in str(found)
    assert "reported from 10 up, use their law, .reported" in str(found)

    # The mean excess is 13 - threshold, and the median excess log 2 times that.
    median = jax.jit(jax.value_and_grad(lambda x: fit(x).reported.quantile(0.5)))
    assert_close(median(10.0), [10 + 3 * np.log(2), 1 - np.log(2)], rtol=1e-6)

    whole = fit(None)
    assert whole.reported is whole.value
    assert "ground-up" not in str(whole)
    with pytest.raises(ValueError, match="different thresholds"):
        _ = fit([10.0, 10.0, 15.0]).reported
    with pytest.raises(ValueError, match="Only the fit of a LossLikelihood"):
        _ = calibrate.fit(lambda x: (x - 2) ** 2, 1.0).reported


def test_a_fit_to_losses_holds_a_bound_and_a_shift_still():
    guess = dist.Shifted(dist.Truncated(dist.Exponential(mean=5.0), lower=4.0), by=6.0)
    found = calibrate.fit(calibrate.LossLikelihood([11.0, 12.0, 16.0]), guess)
    assert found.names == ("law.law.mean",)
    assert_close(found.estimates, [3], rtol=1e-7)


def test_one_pair_bounds_every_number():
    assert_close(calibrate.fit(lambda x: (x - 3) ** 2, 50.0, bounds=(0, None)).value, 3, rtol=1e-6)
    found = calibrate.fit(lambda x: ((x - np.array([3, 9])) ** 2).sum(), np.ones(2), bounds=(0, 5))
    assert_close(found.value, [3, 5], rtol=1e-5)
    with pytest.raises(ValueError, match="one pair for every parameter"):
        calibrate.fit(lambda x: x @ x, np.ones(2), bounds=[(0, 5), (0, 5)])


def test_a_fit_to_losses_holds_the_splice_point():
    one = dist.Exponential(mean=1.0)
    start = dist.Spliced(one, one, threshold=5.0, tail_probability=0.5)
    found = calibrate.fit(calibrate.LossLikelihood([0.5, 1.0, 2.0, 7.0, 11.0]), start).value
    assert_close([found.threshold, found.tail.mean(), found.tail_probability], [5, 4, 0.4], 1e-5)
