"""The tolerance that is in force."""

import numpy as np

from ..runtime.checks import real_dtype


def for_derivatives(tol: float, derivatives: int) -> float:
    """A digit less for each derivative in y, which multiplies what is cut off or aliased."""
    return max(tol * 0.1**derivatives, min(tol, tolerance(None, 1e-10) / 10))


def tolerance(tol: float | None, default: float) -> float:
    """The tolerance in force in the present precision. `default` is the one for float64."""
    single = real_dtype() == np.float32
    if tol is None:
        return max(default, 1e-3) if single else default
    if single and tol < 1e-4:
        raise ValueError(
            f"float32 cannot reach tol={tol:g}. Ask for 1e-4 or more, or turn on float64 first: "
            '`jax.config.update("jax_enable_x64", True)`.'
        )
    if tol < 1e-13:
        raise ValueError(f"float64 cannot reach tol={tol:g}. Ask for 1e-13 or more.")
    return tol
