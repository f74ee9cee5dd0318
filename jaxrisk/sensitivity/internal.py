"""What the other packages of jaxrisk use of this one. It is not public, and may change."""

from jaxrisk.sensitivity._stresses import apply_all

__all__ = ["apply_all"]
