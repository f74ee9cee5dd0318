"""What the other packages of jaxrisk use of this one. It is not public, and may change."""

from jaxrisk.plot._draw import heat_map, line, tornado
from jaxrisk.plot._ruin import draw_curve

__all__ = ["draw_curve", "heat_map", "line", "tornado"]
