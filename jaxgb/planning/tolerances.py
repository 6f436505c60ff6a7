"""The tolerance that is in force."""

import numpy as np

from ..model.job import Job
from ..runtime.checks import real_dtype

# A sum in float32 is off by about 1e-7 of its largest terms, which leaves a digit to spare.
_MIN_FLOAT32_TOL = 1e-6
# In reverse mode a sum carries numbers of the size of Q, and then a millionth of that or less.
# float32 holds them if Q is within this factor of 1.
_FLOAT32_RANGE = 1e20
_FLOAT32_ROUNDING = 2.0**-24
# Q does not see a shift of phase that all beams share, and it averages the rest over hundreds of
# beams and nodes. So it can bear this many times the rounding that a field can.
_WINDOW_AVERAGING = 10


def sums_in_float32(job: Job, tol: float, amplitude: float) -> bool:
    """Whether float32 is enough for the sum on a tile, for a wave of about this `amplitude`.

    Each derivative in y multiplies the rounding by 1/ε, so a job that asks for them keeps float64.
    """
    volumes = [np.prod(np.ptp(window.bounds, axis=1)) for window in job.windows] or [1.0]
    sizes = amplitude**2 * np.array(volumes)
    is_in_range = (sizes > 1 / _FLOAT32_RANGE).all() and (sizes < _FLOAT32_RANGE).all()
    return bool(is_in_range and tol >= _MIN_FLOAT32_TOL and not job.derivatives)


def dense_phase_fits_float32(job: Job, tol: float, radians: float) -> bool:
    """Return whether a dense sum may round a phase of so many radians from a tile's centre."""
    allowed = tol * (_WINDOW_AVERAGING if job.windows else 1)
    return bool(_FLOAT32_ROUNDING * radians <= allowed)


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
