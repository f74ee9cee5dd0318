"""What the other packages of jaxrisk use of this one. It is not public, and may change."""

from jaxrisk.sweep._result import first_failure, ticks_of
from jaxrisk.sweep._run import Plan

__all__ = ["Plan", "first_failure", "ticks_of"]
