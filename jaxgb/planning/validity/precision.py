"""The refusal of coordinates that are so large that their rounding spoils the result."""

import numpy as np
from jaxtyping import Float

from ...model.job import Job
from ...model.problem import Wave
from ...numerics.points import bounding_box, fill
from ...runtime.checks import is_traced, real_dtype
from ..regions import boxes
from ..survey import sample_data

# A scene that is within this many times its own size of the origin gains little from a shift.
_NEAR_ORIGIN = 10
# Each step of a ray rounds its position again. The next three bounds on one rounding keep the
# result within about 1e-3, the default `tol` in float32.
# This one is a fraction of the scene's size.
_SIZE_RTOL = 5e-5
# This one is a fraction of the shortest distance from a source to a receiver.
_DISTANCE_RTOL = 5e-4
# This one is in radians of phase.
_PHASE_ATOL = 3e-3
# Points of a wave's support at which its typical wavenumber is found. A rough value is enough.
_WAVENUMBER_SAMPLES = 64
# A suggested origin beyond this is printed as whole numbers, which keeps all its leading digits.
_WHOLE_NUMBERS_ABOVE = 100


def is_far_from_origin(scene: Float[np.ndarray, "n 2"]) -> bool:
    """Return whether a shift of the origin would make this box's coordinates much smaller."""
    return bool(abs(scene).max() > _NEAR_ORIGIN * np.linalg.norm(np.ptp(scene, axis=1)))


def require_precision(
    scene: Float[np.ndarray, "n 2"], *, wavenumber: float = 0, shortest: float = np.inf
) -> None:
    """Check that the floating-point type resolves a scene that is far from the origin.

    Args:
        scene: The box round all that matters.
        wavenumber: The wavenumber whose phase must be resolved, or 0 if there is no phase.
        shortest: The shortest distance that is measured in the scene.
    """
    if not is_far_from_origin(scene):
        return
    size = float(np.linalg.norm(np.ptp(scene, axis=1)))
    dtype = real_dtype()
    largest_coordinate = abs(scene).max()
    rounding = float(np.finfo(dtype).eps * largest_coordinate)
    spoils_lengths = rounding > min(_SIZE_RTOL * size, _DISTANCE_RTOL * shortest)
    spoils_phase = rounding * wavenumber > _PHASE_ATOL
    if not (spoils_lengths or spoils_phase):
        return
    corner = ", ".join(
        f"{x:.0f}" if abs(x) > _WHOLE_NUMBERS_ABOVE else f"{x:g}" for x in scene[:, 0]
    )
    other_cure = ""
    if dtype == np.float32:
        other_cure = ', or turn on float64 first: `jax.config.update("jax_enable_x64", True)`'
    raise ValueError(
        f"{dtype} rounds coordinates as large as {largest_coordinate:.3g} by {rounding:.2g}, "
        f"which is too coarse for a scene that is {size:.3g} across. Subtract a nearby origin, "
        f"such as ({corner}), from every position and grid{other_cure}."
    )


def require_precise_data(job: Job, y: Float[np.ndarray, " N"]) -> None:
    """Check the precision for initial data, whose scene holds its supports and its regions."""
    problem = job.problem
    scene_boxes = [np.array(wave.support) for wave in problem.waves]
    has_known_points = job.points is not None and not is_traced(job.points)
    if job.windows or has_known_points:
        scene_boxes += list(boxes(job))
    scene = bounding_box(np.concatenate(scene_boxes, 1).T)
    if not is_far_from_origin(scene):
        return
    wavenumbers = []
    for k, wave in enumerate(problem.waves):
        if isinstance(wave, Wave):
            x = fill(np.array(wave.support), _WAVENUMBER_SAMPLES)
            slowness = sample_data(problem, k, y, x).slowness
            wavenumbers.append(np.median(np.linalg.norm(slowness, axis=1)) / job.eps)
        else:
            # An array that resolves its wave has some six points to a wavelength.
            wavenumbers.append(1 / np.min(wave.spacing))
    require_precision(scene, wavenumber=float(np.max(wavenumbers)))
