"""Pictures, drawn with matplotlib. Each function takes an optional `ax`, and returns the axes."""

from .measurements import arrivals, traces, transmission_loss
from .reports import convergence, regularity, sobol
from .waves import field, rays, speed

__all__ = [
    "arrivals",
    "convergence",
    "field",
    "rays",
    "regularity",
    "sobol",
    "speed",
    "traces",
    "transmission_loss",
]
