"""Pictures, on matplotlib. Each function takes an optional `ax`, and returns the axes."""

from .reports import convergence, regularity
from .waves import field, rays

__all__ = ["convergence", "field", "rays", "regularity"]
