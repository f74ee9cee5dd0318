"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from jaxrisk.plot._life import cash_flows, duration_surface, reserves
from jaxrisk.plot._ruin import ruin_curve
from jaxrisk.plot._studies import heat_map, tornado

__all__ = ["cash_flows", "duration_surface", "heat_map", "reserves", "ruin_curve", "tornado"]
