"""What the other packages of jaxrisk use of this one. It is not public, and may change."""

from jaxrisk.aggregate._claims.portfolio import require_valid
from jaxrisk.aggregate._questions import Question

__all__ = ["Question", "require_valid"]
