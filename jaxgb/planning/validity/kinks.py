"""Whether the speed has a kink or a jump on the rays' way. No step is short enough for those.

The speed and its gradient are sampled along some rays, and the steps with the largest third
differences are bisected. Across a smooth feature the change vanishes with the step's length, and
across a kink or a jump it stays.
"""

from typing import NoReturn

import numpy as np
from jaxtyping import Float

from ...launch.start import Start
from ...model.failures import PlanError
from ...model.job import Job
from ...model.problem import Problem
from ...rays.midpoint import paths_on_host
from ...runtime.checks import real_dtype
from ..survey import sample_data

# The rays that are searched. `roughness` takes as many, so that both run one program.
_RAY_COUNT = 32
# The steps along each ray, which also match those of `roughness`.
_STEP_COUNT = 256
KINK_POINTS = _STEP_COUNT + 1
# This many steps are bisected: those where the gradient changes most against its neighbours.
_SUSPECT_STEPS = 16
# A length or a change of the speed that is under this many rounding errors means nothing.
_ROUNDING_MARGIN = 100
# A step is halved at most this often, which leaves a millionth of it.
_MAX_BISECTIONS = 20
# If rounding allows fewer bisections than this, a steep but smooth layer could pass for a kink.
_MIN_BISECTIONS = _MAX_BISECTIONS // 2
# What still changes by this fraction of what it did at first is not smooth.
_REMAINING_FRACTION = 0.1


def find_kink(job: Job, y: np.ndarray, start: Start) -> np.ndarray | None:
    """Return a point at which the speed or its gradient jumps on these rays, if there is one."""
    # Each chosen ray stands for an equal part of the amplitude.
    cumulative = np.cumsum(np.nan_to_num(abs(start.amplitude)) * start.alive)
    quantiles = cumulative[-1] * (np.arange(_RAY_COUNT) + 0.5) / _RAY_COUNT
    chosen = np.searchsorted(cumulative, quantiles)
    origins = start.position[:, chosen].T
    # A ray's sign is +1 if it moves along its slowness, and −1 if against it.
    headings = np.asarray(start.sign[None] * start.slowness)[:, chosen].T
    positions, _, _ = paths_on_host(job.problem, _STEP_COUNT, job.last_time, y, origins, headings)
    return kink_on(job.problem, y, positions)


def refuse_kink(place: np.ndarray, y: np.ndarray) -> NoReturn:
    raise PlanError(
        f"The speed has kinks or jumps, one near x = {place.round(6).tolist()} for y = "
        f"{y.tolist()}, and rays need a smooth medium. In place of `jnp.interp`, use "
        "`Profile(depths, speeds)`, which rounds the corners; for a grid, `GriddedSpeed`."
    )


def kink_on(
    problem: Problem, y: np.ndarray, paths: Float[np.ndarray, "points rays n"]
) -> np.ndarray | None:
    """Return a point at which the speed or its gradient jumps on these paths, if there is one."""
    paths = np.nan_to_num(paths.astype(float))
    step_length = np.median(np.linalg.norm(np.diff(paths, axis=0), axis=-1))

    def medium_at(x: np.ndarray) -> np.ndarray:
        """Return c and ∇c, the latter times a step's length so that both are speeds."""
        data = sample_data(problem, 0, y, x)
        columns = [data.speed[..., None], step_length * data.gradient]
        return np.nan_to_num(np.concatenate(columns, -1))

    def change(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return abs(before - after).max(-1)

    # A jump J in the middle one of three steps gives them a third difference of 2J.
    medium = medium_at(paths)
    third_differences = abs(np.diff(medium, 3, axis=0)).max(-1)
    suspects = np.argsort(-third_differences, axis=None)[:_SUSPECT_STEPS]
    step, ray = np.unravel_index(suspects, third_differences.shape)
    initial_jump = third_differences[step, ray] / 2
    ends = np.stack([paths[step + 1, ray], paths[step + 2, ray]])
    medium_at_ends = np.stack([medium[step + 1, ray], medium[step + 2, ray]])

    rounding = _ROUNDING_MARGIN * np.finfo(real_dtype()).eps
    resolvable_parts = max(step_length / (rounding * abs(paths).max()), 1)
    bisections = min(int(np.log2(resolvable_parts)), _MAX_BISECTIONS)
    for _ in range(bisections):
        midpoints = ends.mean(0)
        middle = medium_at(midpoints)
        # Keep the half that changes more, by moving the other half's end to the middle.
        keeps_first_half = change(medium_at_ends[0], middle) >= change(middle, medium_at_ends[1])
        moved_end = (np.where(keeps_first_half, 1, 0), np.arange(len(middle)))
        ends[moved_end] = midpoints
        medium_at_ends[moved_end] = middle

    speed_rounding = rounding * abs(medium[..., 0]).max()
    remaining_jump = change(medium_at_ends[0], medium_at_ends[1])
    is_kink = remaining_jump > np.maximum(_REMAINING_FRACTION * initial_jump, speed_rounding)
    if is_kink.any() and bisections >= _MIN_BISECTIONS:
        return ends[0, is_kink.argmax()]
    return None
