"""Amounts in a model file that follow a reserve: the policy's own, or that of a second basis."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk import life
from jaxrisk._core.arrays import as_float, optional_float
from jaxrisk._core.functions import Function
from jaxrisk.life.internal import GROUPS, Payment, replaced


class _Rule(eqx.Module):
    """share × reserve - charge, held between the floor and the cap."""

    share: Array
    charge: Array
    floor: Array | None
    cap: Array | None

    def __call__(self, t: Array, reserve: Array) -> Array:
        amount = self.share * reserve - self.charge
        amount = amount if self.floor is None else jnp.maximum(amount, self.floor)
        if self.cap is None:
            return amount
        is_possible = True if self.floor is None else self.floor <= self.cap
        return jnp.where(is_possible, jnp.minimum(amount, self.cap), jnp.nan)


class _Technical(eqx.Module):
    """A rule for the technical reserve, or without one the free-policy factor.

    Either needs the premium, so `with_technical_reserves` supplies the curve later.
    """

    rule: _Rule | None
    curve: Any = None

    def __call__(self, t: Array) -> Array:
        return self.curve(t) if self.rule is None else self.rule(t, self.curve(t))


class _InState(eqx.Module):
    curve: life.ReserveCurve
    state: str = eqx.field(static=True)

    def __call__(self, t: Array) -> Array:
        return self.curve(t, self.state)


def of_reserve(
    share: Any = 1.0, charge: Any = 0.0, floor: Any = None, cap: Any = None, basis: str = "own"
) -> Any:
    if isinstance(floor, float) and isinstance(cap, float) and floor > cap:
        raise ValueError(f"floor is {floor:g}, which is above the cap, {cap:g}.")
    bounds = optional_float(floor, "floor"), optional_float(cap, "cap")
    rule = _Rule(as_float(share, "share"), as_float(charge, "charge"), *bounds)
    return life.ByReserve(rule) if basis == "own" else _Technical(rule)


def free_policy() -> Any:
    return _Technical(None)


def _technical(payment: Payment) -> _Technical | None:
    size = payment._flow().size
    is_technical = isinstance(size, Function) and isinstance(size.parameters, _Technical)
    return size.parameters if is_technical else None  # pyright: ignore


def require_technical(policy: life.Policy, basis: life.Basis | None) -> None:
    """Each payment that reads the technical reserve must find one."""
    for name, payment in policy._payments().items():
        if (size := _technical(payment)) is None:
            continue
        if basis is None:
            raise ValueError(f"{name} needs a second basis. Give it in a section [technical].")
        if len(states := payment._flow().states) > 1 or not set(states) <= set(basis.states):
            raise ValueError(
                f"{name} reads the technical reserve of {' and '.join(states)}. Give it one "
                f"state of [technical]: {', '.join(basis.states)}."
            )
        if size.rule is None and payment._within(basis.states, basis.intensities):
            raise ValueError(
                f"{name} is free on the technical basis. Leave its transition out there."
            )
    if basis is not None and policy.state not in basis.states:
        raise ValueError(f"[technical] lacks the state at issue, {policy.state!r}.")


def technical_policy(policy: life.Policy, basis: life.Basis) -> life.Policy:
    """What can fall due on the technical basis, where the technical reserve is its own."""

    def kept(payment: Payment) -> Payment | None:
        if (size := _technical(payment)) and size.rule:
            payment = replaced(payment, **{payment._flow().size_name: life.ByReserve(size.rule)})
        return payment._within(basis.states, basis.intensities)

    return replaced(
        policy, **{g: tuple(filter(None, map(kept, getattr(policy, g)))) for g in GROUPS}
    )


def with_technical_reserves(policy: life.Policy, basis: life.Basis, premium: Array) -> life.Policy:
    plain = technical_policy(policy, basis), basis, premium
    needs = [x.rule is not None for x in map(_technical, policy._payments().values()) if x]
    curve = life.reserve_curve(*plain) if any(needs) else None

    def solved(payment: Payment) -> Payment:
        if (size := _technical(payment)) is None:
            return payment
        flow = payment._flow()
        if curve is None or size.rule is None:
            size = _Technical(None, life.free_policy_factor(*plain, state=flow.states[0]))
        else:
            size = _Technical(size.rule, _InState(curve, flow.states[0]))
        return replaced(payment, **{flow.size_name: Function.of(size, flow.size_name, 1)})

    return replaced(policy, **{g: tuple(map(solved, getattr(policy, g))) for g in GROUPS})
