"""Decide which tolerance is in force, and whether a sum can afford float32.

`tolerance` checks the user's `tol` against JAX's precision, and `for_derivatives` tightens it for a
job with derivatives in y. Even in float64, the sum of the Gaussians on a tile may be taken in
float32, if `sums_in_float32` and, for a dense sum, `dense_phase_fits_float32` allow that.

Q is the observable ∫|u|²ψ dx, for a window ψ. The job is what is asked of the problem
(`model/job.py`).
"""

import numpy as np

from ..model.job import Job
from ..runtime.checks import real_dtype

# Rounding keeps a computation in float64 from reaching a smaller `tol` than this.
_MIN_FLOAT64_TOL = 1e-13
# The same limit, if JAX computes everything in float32.
_MIN_FLOAT32_TOL = 1e-4
# In float32 no default is smaller than this, which stays a digit above that limit.
_MIN_FLOAT32_DEFAULT_TOL = 1e-3

# Each derivative in y multiplies what is cut off or aliased, so it tightens `tol` by a digit.
_TOL_FACTOR_PER_DERIVATIVE = 0.1
# To stay clear of rounding, that stops at this tolerance (or the default for float32),
_TIGHT_TOL = 1e-10
# divided by this.
_TIGHT_TOL_DIVISOR = 10

# A sum in float32 is off by about 1e-7 of its largest terms. This `tol` leaves a digit to spare.
_MIN_FLOAT32_SUM_TOL = 1e-6
# In reverse mode a sum carries numbers of the size of Q, and then a millionth of that or less.
# float32 can represent them if Q is within this factor of 1.
_FLOAT32_RANGE = 1e20
# The relative rounding error of float32.
_FLOAT32_ROUNDING = 2.0**-24
# Q does not see a shift of phase that all beams share, and it averages the other shifts over
# hundreds of beams and nodes. So it can bear this many times the rounding that a field can.
_WINDOW_AVERAGING = 10


def tolerance(tol: float | None, default: float) -> float:
    """Return the tolerance in force, and check that the present precision can reach it.

    Args:
        tol: The user's tolerance, or None for the default.
        default: The default in float64. It is loosened in float32.
    """
    is_float32 = real_dtype() == np.float32
    if tol is None:
        return max(default, _MIN_FLOAT32_DEFAULT_TOL) if is_float32 else default
    if is_float32 and tol < _MIN_FLOAT32_TOL:
        raise ValueError(
            f"float32 cannot reach tol={tol:g}. Ask for {_MIN_FLOAT32_TOL:g} or more, or turn on "
            'float64 first: `jax.config.update("jax_enable_x64", True)`.'
        )
    if tol < _MIN_FLOAT64_TOL:
        raise ValueError(f"float64 cannot reach tol={tol:g}. Ask for {_MIN_FLOAT64_TOL:g} or more.")
    return tol


def for_derivatives(tol: float, derivatives: int) -> float:
    """Return the tolerance to plan for, so that this many derivatives in y stay accurate."""
    tightened = tol * _TOL_FACTOR_PER_DERIVATIVE**derivatives
    floor = tolerance(None, _TIGHT_TOL) / _TIGHT_TOL_DIVISOR
    # A `tol` that is below the floor already is left as it is.
    return max(tightened, min(tol, floor))


def sums_in_float32(job: Job, tol: float, amplitude: float) -> bool:
    """Return whether float32 is enough for the sum on a tile, for a wave of about this `amplitude`.

    Each derivative in y multiplies the rounding by 1/ε, so a job that asks for them keeps float64.
    """
    volumes = [np.prod(np.ptp(window.bounds, axis=1)) for window in job.windows] or [1.0]
    # The typical size of Q in each window, or of |u|² if there are none.
    magnitudes = amplitude**2 * np.array(volumes)
    is_in_range = (magnitudes > 1 / _FLOAT32_RANGE).all() and (magnitudes < _FLOAT32_RANGE).all()
    return bool(is_in_range and tol >= _MIN_FLOAT32_SUM_TOL and not job.derivatives)


def dense_phase_fits_float32(job: Job, tol: float, radians: float) -> bool:
    """Return whether a dense sum may round a phase of so many radians from a tile's centre."""
    allowed_error = tol * (_WINDOW_AVERAGING if job.windows else 1)
    return bool(_FLOAT32_ROUNDING * radians <= allowed_error)
