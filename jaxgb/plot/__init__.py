"""Pictures, drawn with matplotlib. Each function takes an optional `ax`, and returns the axes."""

from .measurements import arrivals, traces, transmission_loss
from .reports import convergence, regularity
from .waves import field, rays, speed

__all__ = [
    "arrivals",
    "convergence",
    "field",
    "rays",
    "regularity",
    "speed",
    "traces",
    "transmission_loss",
]
