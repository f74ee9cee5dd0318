"""What does disability cover cost, what must be reserved, and what is the price sensitive to?"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from jaxrisk import life

SICK = life.Makeham(a=4e-4, b=10**-5.46, c=10**0.06)
DIE = life.Makeham(a=5e-4, b=10**-4.12, c=10**0.038)
POLICY = life.Policy(
    age=40.0,
    term=25.0,
    state="active",
    benefits=[life.Annuity("disabled", 20_000.0)],
    premiums=[life.Annuity("active", 1.0, stop=20.0, frequency=12)],
)


def basis(interest, inception):
    intensities = {
        ("active", "disabled"): life.Scaled(SICK, factor=inception),
        ("disabled", "active"): 0.1,
        ("active", "dead"): DIE,
        ("disabled", "dead"): DIE,
    }
    return life.Basis(intensities, interest=life.Interest(annual=interest))


def price(interest, inception):
    return life.premium(POLICY, basis(interest, inception))


premium, (by_interest, by_inception) = jax.value_and_grad(price, (0, 1))(0.03, 1.0)
print(f"Yearly premium: {premium:.2f}")
print(f"One point more interest: {by_interest * 0.01:+.2f}")
print(f"10% more claims: {by_inception * 0.1:+.2f}")

times = jnp.arange(0, 26, 5)
reserves = life.reserve(POLICY, basis(0.03, 1.0), times, ["active", "disabled"], premium=premium)
print("Year    Active  Disabled")
for year, (active, disabled) in zip(times, reserves, strict=True):
    print(f"{year:4}{active:10.0f}{disabled:10.0f}")


# A check by SciPy: the discounted chances of the two states, and the annuity paid so far.
def forward(t, y):
    sick = 4e-4 + 10 ** (0.06 * (40 + t) - 5.46)
    decay = 5e-4 + 10 ** (0.038 * (40 + t) - 4.12) + np.log(1.03)
    flow = sick * y[0] - 0.1 * y[1]
    return [-flow - decay * y[0], flow - decay * y[1], 20_000 * y[1]]


months = np.arange(301) / 12
is_active, _, paid = solve_ivp(forward, (0, 25), [1, 0, 0], t_eval=months, rtol=1e-11, atol=1e-13).y
assert np.isclose(premium, paid[-1] / (is_active[:240].sum() / 12), rtol=1e-7)
