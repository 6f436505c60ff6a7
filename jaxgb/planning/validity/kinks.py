"""Whether the speed has a kink or a jump on the rays' way. No step is short enough for those."""

from typing import Any, NoReturn

import numpy as np
from jaxtyping import Float

from ...launch.start import Start
from ...model.failures import PlanError
from ...model.job import Job
from ...model.problem import Problem
from ...rays.midpoint import paths_now
from ...runtime.checks import real_dtype
from ..survey import sample_data

# Rays and points on each, as `roughness` takes them, so that both run one program.
_RAYS, _STEPS = 32, 256
KINK_POINTS = _STEPS + 1
# The steps that are looked into: those where the gradient changes most against its neighbours.
_SUSPECTS = 16
# A step is halved down to this many roundings of x, or at most so often. What still differs by
# this share of what it did at first is not smooth.
_ROUNDINGS, _MOST_HALVINGS, _LEFT = 100, 20, 0.1


def find_kink(job: Job, y: np.ndarray, start: Start) -> np.ndarray | None:
    """A point at which the speed or its gradient jumps, if there is one."""
    weight = np.cumsum(np.nan_to_num(abs(start.amplitude)) * start.alive)
    chosen = np.searchsorted(weight, weight[-1] * (np.arange(_RAYS) + 0.5) / _RAYS)
    heading = np.asarray(start.sign[None] * start.slowness)[:, chosen].T
    q = paths_now(job.problem, _STEPS, job.last_time, y, start.position[:, chosen].T, heading)[0]
    return kink_on(job.problem, y, q)


def refuse_kink(place: np.ndarray, y: np.ndarray) -> NoReturn:
    raise PlanError(
        f"The speed has kinks or jumps, one near x = {place.round(6).tolist()} for y = "
        f"{y.tolist()}, and rays need a smooth medium. In place of `jnp.interp`, use "
        "`Profile(depths, speeds)`, which rounds the corners; for a grid, `GriddedSpeed`."
    )


def kink_on(problem: Problem, y: np.ndarray, q: Float[np.ndarray, "points rays n"]) -> Any:
    """The same, along these paths."""
    q = np.nan_to_num(q.astype(float))
    length = np.median(np.linalg.norm(np.diff(q, axis=0), axis=-1))

    def values(x: np.ndarray) -> np.ndarray:
        data = sample_data(problem, 0, y, x)
        return np.nan_to_num(np.concatenate([data.speed[..., None], length * data.gradient], -1))

    def gap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return abs(a - b).max(-1)

    along = values(q)
    order = np.argsort(-abs(np.diff(along, 3, axis=0)).max(-1), axis=None)[:_SUSPECTS]
    step, ray = np.unravel_index(order, (len(q) - 3, q.shape[1]))
    ends, found = (
        np.stack([q[step + 1, ray], q[step + 2, ray]]),
        np.stack([along[step + 1, ray], along[step + 2, ray]]),
    )
    eps = np.finfo(real_dtype()).eps
    halvings = min(int(np.log2(max(length / (_ROUNDINGS * eps * abs(q).max()), 1))), _MOST_HALVINGS)
    first = abs(np.diff(along, 3, axis=0)).max(-1)[step, ray] / 2
    for _ in range(halvings):
        middle = values(ends.mean(0))
        keep = (gap(found[0], middle) >= gap(middle, found[1])).astype(int), np.arange(len(middle))
        ends[keep], found[keep] = ends.mean(0), middle
    sharp = gap(*found) > np.maximum(_LEFT * first, _ROUNDINGS * eps * abs(along[..., 0]).max())
    return ends[0, sharp.argmax()] if sharp.any() and halvings >= _MOST_HALVINGS // 2 else None
