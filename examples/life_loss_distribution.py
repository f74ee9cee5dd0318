"""The loss on a disability policy with recovery: solved, and simulated as a check."""

import jax.numpy as jnp

from jaxrisk import life, simulate

# A synthetic basis.
sick = life.Makeham(a=0.01, b=1e-4, c=1.1)
die = life.Makeham(a=5e-4, b=7.6e-5, c=1.09)
basis = life.Basis(
    {
        ("active", "disabled"): sick,
        ("disabled", "active"): 0.4,
        ("active", "dead"): die,
        ("disabled", "dead"): life.Scaled(die, factor=3.0),
    },
    interest=life.Interest(annual=0.03),
)
policy = life.Policy(
    age=40.0,
    term=25.0,
    state="active",
    benefits=[life.Annuity("disabled", 30_000.0)],
    premiums=[life.Annuity("active", 1_500.0)],
)

losses = jnp.array([-20_000.0, 0.0, 50_000.0, 200_000.0])
loss = life.present_value(policy, basis)
solved = loss.cdf(losses)
simulated = simulate.histories(policy, basis, seed=0, paths=10_000).cdf(losses)

print("    loss  P(at most)  simulated")
for row in zip(losses, solved, simulated.value, simulated.standard_error, strict=True):
    print("{:8.0f}  {:10.5f}  {:.4f} ± {:.4f}".format(*row))
assert jnp.all(jnp.abs(solved - simulated.value) < 4 * simulated.standard_error)

# The least loss is that of a life who stays active, and both it and its chance have closed forms.
least = -1_500 * (1 - 1.03**-25) / jnp.log(1.03)
hazard = sum(x.a * 25 + x.b * (x.c**65 - x.c**40) / jnp.log(x.c) for x in (sick, die))
below, above = loss.cdf(least + jnp.array([-0.01, 0.01]))
assert jnp.isclose(above - below, jnp.exp(-hazard), rtol=0, atol=1e-4)  # The default tolerance.
