"""How a solver fails: a `ValueError` for concrete numbers, NaN under a transformation.

A solver's core is a pure function that returns its result and a `Status`, made from `Check`s on
its input and its error estimate. Nothing in it raises on a number or calls the host. `checked`
compiles the core and turns the status into one of the two kinds of failure.
"""

import contextvars
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrisk._core.arrays import require_scalar
from jaxrisk._core.functions import trace_functions
from jaxrisk._jax.compiling import jit_sharing
from jaxrisk._jax.tracers import distinct_arrays, is_traced

P = ParamSpec("P")
T = TypeVar("T")

_QUOTED = 3  # The most numbers that one message can quote.


class Check(NamedTuple):
    """A condition, written so that NaN fails it, and what to say when it does not hold.

    `message` names the field, the value and the remedy. `{0}`, `{1}` and `{2}` in it stand for
    `values`, taken at the first element where `holds` is false.
    """

    holds: ArrayLike
    message: str
    values: tuple[ArrayLike, ...] = ()


class Status(eqx.Module):
    """Whether a solve succeeded, and if not, why."""

    code: Int[Array, ""]
    _values: Float[Array, " quoted"]
    _messages: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, checks: Iterable[Check]) -> "Status":
        """The first of `checks` that fails."""
        checks = [check for check in checks if jnp.size(check.holds)]
        code, values = jnp.zeros((), jnp.int32), jnp.zeros(_QUOTED)
        for number, check in reversed(list(enumerate(checks, start=1))):
            holds, *quoted = (x.ravel() for x in jnp.broadcast_arrays(check.holds, *check.values))
            first = jnp.argmin(holds) if holds.size > 1 else 0
            row = jnp.array([x[first] for x in quoted] + [0.0] * (_QUOTED - len(quoted)), float)
            code = jnp.where(holds.all(), code, number)
            values = jnp.where(holds.all(), values, jax.lax.stop_gradient(row))
        return cls(code, values, tuple(check.message for check in checks))

    @classmethod
    def each(cls, checks: Iterable[Check], count: int) -> "Status":
        """A batch of statuses, from checks that are single or have an element for each."""
        checks = list(checks)
        code, values = jnp.zeros(count, jnp.int32), jnp.zeros((count, _QUOTED))
        for number, (holds, _, quoted) in reversed(list(enumerate(checks, start=1))):
            code = jnp.where(holds, code, number)
            for place, value in enumerate(jax.lax.stop_gradient(quoted)):
                is_set = (code == number)[:, None] & (np.arange(_QUOTED) == place)
                values = jnp.where(is_set, jnp.asarray(value)[..., None], values)
        return cls(code, values, tuple(check.message for check in checks))

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.code == 0

    def checks(self) -> list[Check]:
        """This status as checks, for a solver that is built on another."""
        return [
            Check(self.code != number, message, tuple(self._values.T))
            for number, message in enumerate(self._messages, start=1)
        ]

    def replaced(self, where: Bool[Array, " point"], other: "Status") -> "Status":
        """A batch of statuses: `other` where the condition holds, and else this one."""
        code = jnp.where(other.ok, 0, other.code + len(self._messages))
        values = jnp.where(where[:, None], other._values, self._values)
        return Status(jnp.where(where, code, self.code), values, self._messages + other._messages)

    def first_failure(self) -> "Status":
        """Of a batch of statuses."""
        return jax.tree.map(lambda x: x[jnp.argmin(self.ok)], self)

    def message(self, index: int | tuple[int, ...] = ()) -> str:
        """The reason for failure, or "" after success. `index` picks one of a batch."""
        code = int(np.asarray(self.code)[index])
        if code == 0:
            return ""
        text = self._messages[code - 1]
        for position, value in enumerate(np.asarray(self._values)[index]):
            # Not str.format: messages quote users' names, which may hold braces.
            text = text.replace(f"{{{position}}}", f"{value:.8g}")
        return text


SLIPS_ARE_QUIET = contextvars.ContextVar("slips_are_quiet", default=False)


def warn_of_slip(message: str) -> None:
    """For a number that can be solved for but was probably not meant, at the user's own line."""
    if SLIPS_ARE_QUIET.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxrisk.", "equinox.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def finite(name: str, value: Array) -> Check:
    require_scalar(value, name)
    return Check(jnp.isfinite(value), f"{name} is {{0}}; give a finite number.", (value,))


def positive(name: str, value: Array) -> Check:
    require_scalar(value, name)
    holds = jnp.isfinite(value) & (value > 0)
    return Check(holds, f"{name} is {{0}}; give a finite number above zero.", (value,))


def non_negative(name: str, value: Array) -> Check:
    require_scalar(value, name)
    holds = jnp.isfinite(value) & (value >= 0)
    return Check(holds, f"{name} is {{0}}; give a finite number, zero or more.", (value,))


def between(name: str, value: Array, low: float, high: float) -> Check:
    """Every element of `value` lies in the closed interval."""
    holds = (value >= low) & (value <= high)
    return Check(holds, f"{name} is {{0}}; give a number from {low:g} to {high:g}.", (value,))


def accurate(error: ArrayLike, allowed: ArrayLike, remedy: str) -> Check:
    """The error estimate is within what the tolerance allows. `remedy` names a setting."""
    message = f"The estimated error is {{0}}, but the tolerance allows {{1}}. {remedy}"
    return Check(jnp.asarray(error) <= allowed, message, (error, allowed))


@jax.custom_jvp
def _tie(factor: Array, inputs: list[Array]) -> Array:
    """`factor`, with a derivative in every input that is 0 where it is 1 and NaN where NaN."""
    return factor


@functools.partial(_tie.defjvp, symbolic_zeros=True)
def _tie_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    factor, inputs = primals
    moved = sum(jnp.sum(t) for t in tangents[1] if not isinstance(t, SymbolicZero))
    return _tie(factor, inputs), ((factor - 1) * moved).astype(factor.dtype)


def nan_unless(ok: Bool[Array, ""], result: T, inputs: Any = ()) -> T:
    """`result`, or NaN in its value and in its derivative in each of `inputs`.

    A `where` inside the solver would otherwise turn a NaN cotangent into a plausible zero.
    """
    leaves = [leaf for leaf in jax.tree.leaves(inputs) if eqx.is_inexact_array(leaf)]
    factor = jnp.where(ok, 1.0, jnp.nan)
    zero_or_nan = _tie(factor, leaves) - 1
    return jax.tree.map(
        lambda x: x * factor + zero_or_nan if eqx.is_inexact_array(x) else x, result
    )


def raise_failure(status: Status) -> None:
    """Raises for a status that has failed, unless it is traced."""
    if not is_traced(status) and (message := status.message()):
        raise ValueError(message)


def reported(core: Callable[P, tuple[T, Status]]) -> Callable[P, tuple[T, Status]]:
    """Compiles `core`. A failed result is NaN, and the status comes with it; nothing raises.

    Arrays among the arguments are traced and all else is static, so pass numbers through
    `as_float` first.
    """

    @jit_sharing
    @functools.wraps(core)
    def solve(*args: P.args, **kwargs: P.kwargs) -> tuple[T, Status]:
        result, status = core(*args, **kwargs)
        return nan_unless(status.ok, result, distinct_arrays((args, kwargs))[0]), status

    @functools.wraps(core)
    def call(*args: P.args, **kwargs: P.kwargs) -> tuple[T, Status]:
        return cast(Callable[..., tuple[T, Status]], solve)(
            *trace_functions(args), **trace_functions(kwargs)
        )

    return call


def checked(core: Callable[P, tuple[T, Status]]) -> Callable[P, T]:
    """Like `reported`, but gives the result alone, and raises when called with concrete numbers."""
    solve = reported(core)

    @functools.wraps(core)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        result, status = solve(*args, **kwargs)
        if not is_traced(result):
            raise_failure(status)
        return result

    return call
