"""What the other packages of jaxrisk use of this one. It is not public, and may change."""

from jaxrisk.distributions._calculus.inversion import DIGITS, first_true, inside_check, level_checks
from jaxrisk.distributions._calculus.special import log1p_ratio, times
from jaxrisk.distributions._derived.condensed import condensed, grain
from jaxrisk.distributions._derived.rare_parts import has_shares, revived
from jaxrisk.distributions._derived.tilted import tilt
from jaxrisk.distributions._families.phase_type import tail_of_phases
from jaxrisk.distributions._law import require_law

__all__ = [
    "DIGITS",
    "condensed",
    "first_true",
    "grain",
    "has_shares",
    "inside_check",
    "level_checks",
    "log1p_ratio",
    "require_law",
    "revived",
    "tail_of_phases",
    "tilt",
    "times",
]
