"""The refusal of coordinates that are so large that their rounding spoils the result."""

import numpy as np
from jaxtyping import Float

from ...model.job import Job
from ...model.problem import Wave
from ...numerics.points import fill, hull
from ...runtime.checks import is_traced, real_dtype
from ..regions import boxes
from ..survey import sample_data

# A scene that is within this many times its own size of the origin gains little from a shift.
_NEAR_ORIGIN = 10
# Each step of a ray rounds its position again. These bounds on one rounding keep the result within
# about 1e-3, the default `tol` in float32: as a fraction of the scene's size, as a fraction of the
# shortest way from a source to a receiver, and in radians of phase.
_SIZE_RTOL = 5e-5
_DISTANCE_RTOL = 5e-4
_PHASE_ATOL = 3e-3
# Points of a wave's support at which its usual wavenumber is found.
_SAMPLES = 64


def is_far_from_origin(scene: Float[np.ndarray, "n 2"]) -> bool:
    return bool(abs(scene).max() > _NEAR_ORIGIN * np.linalg.norm(np.ptp(scene, axis=1)))


def require_precision(
    scene: Float[np.ndarray, "n 2"], *, wavenumber: float = 0, shortest: float = np.inf
) -> None:
    """`scene` is the box round all that matters, and `shortest` the least length measured in it."""
    if not is_far_from_origin(scene):
        return
    size, dtype = float(np.linalg.norm(np.ptp(scene, axis=1))), real_dtype()
    rounding = float(np.finfo(dtype).eps * abs(scene).max())
    too_coarse = rounding > min(_SIZE_RTOL * size, _DISTANCE_RTOL * shortest)
    if too_coarse or rounding * wavenumber > _PHASE_ATOL:
        corner = ", ".join(f"{x:.0f}" if abs(x) > 100 else f"{x:g}" for x in scene[:, 0])
        double = ', or turn on float64 first: `jax.config.update("jax_enable_x64", True)`'
        raise ValueError(
            f"{dtype} rounds coordinates as large as {abs(scene).max():.3g} by {rounding:.2g}, "
            f"which is too coarse for a scene that is {size:.3g} across. Subtract a nearby origin, "
            f"such as ({corner}), from every position and grid{double * (dtype == np.float32)}."
        )


def require_precise_data(job: Job, y: Float[np.ndarray, " N"]) -> None:
    """The same for initial data, whose scene holds its supports, and its windows or points."""
    problem = job.problem
    parts = [np.array(wave.support) for wave in problem.waves]
    if job.windows or not (job.points is None or is_traced(job.points)):
        parts += list(boxes(job))
    scene = hull(np.concatenate(parts, 1).T)
    if not is_far_from_origin(scene):
        return
    wavenumbers = []
    for k, wave in enumerate(problem.waves):
        if isinstance(wave, Wave):
            slowness = sample_data(problem, k, y, fill(np.array(wave.support), _SAMPLES)).slowness
            wavenumbers.append(np.median(np.linalg.norm(slowness, axis=1)) / job.eps)
        else:
            # An array that resolves its wave has some six points to a wavelength.
            wavenumbers.append(1 / np.min(wave.spacing))
    require_precision(scene, wavenumber=float(np.max(wavenumbers)))
