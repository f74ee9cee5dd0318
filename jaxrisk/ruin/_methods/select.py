"""The one place that picks a method. Every ruin solver comes through `select`.

The choice is made before any number is computed, so it holds for a whole batch. It is a list: a
method is tried only for the scenarios that those before it could not solve to tolerance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxrisk._jax.tracers import is_traced
from jaxrisk.distributions import Law
from jaxrisk.ruin._equations.claims import Claims
from jaxrisk.ruin._equations.premium import Premium
from jaxrisk.ruin._equations.term import Term
from jaxrisk.ruin._equations.volatility import Volatility
from jaxrisk.ruin._methods.base import Method
from jaxrisk.ruin._methods.lattice import Seal
from jaxrisk.ruin._methods.mesh.solve import Mesh
from jaxrisk.ruin._methods.mixed import Mixed
from jaxrisk.ruin._methods.phase_type import MatrixExponential, is_phase_type
from jaxrisk.ruin._methods.transform import LONG, SHORT, Transform
from jaxrisk.ruin._model.surplus import Surplus
from jaxrisk.ruin._request import Request

Methods = tuple[Method, ...]

_MESH = Mesh(is_fine=False), Mesh(is_fine=True)  # It takes every model.


class _Route(NamedTuple):
    """For the plain probability of ruin of one surplus, with claims and constant rates."""

    terms: tuple[type[Term], ...]  # The only terms that it accepts.
    by_horizon: bool
    takes: Callable[[Law], bool]
    methods: Methods


_CLASSICAL, _PERTURBED = (Premium, Claims), (Premium, Claims, Volatility)
_ROUTES = (
    _Route(_CLASSICAL, False, is_phase_type, (MatrixExponential(),)),
    _Route(_PERTURBED, False, lambda law: law._continuous, (Transform(SHORT), Transform(LONG))),
    _Route(_PERTURBED, False, lambda law: not law._continuous, (Transform(LONG),)),
    _Route(_CLASSICAL, True, lambda law: not law._continuous, (Seal(), *_MESH)),
)


def select(request: Request) -> Methods:
    """The methods to try, in order."""
    methods = _for_one_rate(request)
    if request.mixing is None:
        return methods
    # Some factor always has next to no loading, where the short series is too rough.
    methods = [x for x in methods if x != Transform(SHORT)]
    stages = [Mixed(x, density=16) for x in methods]
    # More factors cost less than a mesh in place of a quick method, and more than a finer mesh.
    stages.insert(len(stages) if methods[0] in _MESH else 1, Mixed(methods[0], density=64))
    return tuple(stages)


def _for_one_rate(request: Request) -> Methods:
    model, resolution = request.model, request.resolution
    if not (isinstance(model, Surplus) and model.claims is not None and request.payoff.is_plain):
        return _MESH
    by_horizon = request.horizon is not None
    if model._functions() or (resolution.elements is not None and not by_horizon):
        return _MESH
    for route in _ROUTES:
        has_terms = all(isinstance(term, route.terms) for term in model._terms())
        if has_terms and route.by_horizon == by_horizon and route.takes(model.claims):
            # The mesh takes long to compile, so it stands behind a transform only if it may help.
            may_help = request.tolerance is not None or _may_be_negative(model.claims)
            is_backed = may_help and isinstance(route.methods[-1], Transform)
            return route.methods + (_MESH if is_backed else ())
    return _MESH


def _may_be_negative(law: Law) -> bool:
    """Whether a law's structure allows gains, unless its numbers are known and rule them out."""
    if not law._signed:
        return False
    for path, leaf in jax.tree.leaves_with_path(law):
        is_amount = getattr(path[-1], "name", None) in ("values", "factor", "by")
        if is_amount and (is_traced(leaf) or not np.all(np.asarray(leaf) >= 0)):
            return True
    return False
