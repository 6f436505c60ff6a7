"""One trace on the host for several media that differ only in their boundaries' materials.

A material does not bend a ray. It only decides when the ray has faded, and so where it ends. So
`trace_once` follows each ray as far as it goes in any medium, and `in_medium` cuts it short again.

A `HostEngine` runs compiled functions one by one, at a known y (`runtime.engines`).
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..runtime.engines import HostEngine
from ..runtime.indexing import assign, take
from .adaptive_steps import Trajectory, trace
from .echoes import history_of
from .equations import Equations, Rays
from .reflection import Touch
from .step_control import Limits, is_absorbed


class SharedPaths(NamedTuple):
    """The rays of several media.

    Attributes:
        trajectory: Each ray, as far as it goes in any of the media.
        strengths: The trajectory's `strength` in each medium.
        min_amplitude: The strength below which a ray ends.
    """

    trajectory: Trajectory
    strengths: list[Float[np.ndarray, "steps rays"]]
    min_amplitude: float

    def in_medium(self, index: int) -> Trajectory:
        """Return the trajectory that `trace` would have given in the medium with this index."""
        trajectory = self.trajectory._replace(strength=self.strengths[index])
        has_faded = trajectory.strength < self.min_amplitude
        row_count, ray_count = has_faded.shape
        last_row = np.where(has_faded.any(0), has_faded.argmax(0), row_count - 1)
        is_moving = np.arange(row_count)[:, None] <= last_row
        # After its last row a ray stays where it is, and touches nothing.
        ray = np.arange(ray_count)
        at_rest = jax.tree.map(lambda values: values[..., None, last_row, ray], trajectory)
        at_rest = at_rest._replace(touch=Touch.none(at_rest.time))
        return jax.tree.map(functools.partial(np.where, is_moving), trajectory, at_rest)


def trace_once(
    engine: HostEngine, media: Sequence[Equations], rays: Rays, limits: Limits, max_attempts: int
) -> SharedPaths | None:
    """Trace all rays in the first medium, and in each later one only those that go further there.

    Returns:
        The shared paths, or None if a ray is lost, unfinished or absorbed. Each medium then needs
        a trace of its own.
    """
    trajectory = None
    pending = np.arange(len(rays.turned))
    for equations in media:
        if trajectory is not None:
            has_faded = trajectory.strength[-1] < limits.min_amplitude
            continues = _strength_in(engine, equations, trajectory)[-1] >= limits.min_amplitude
            pending = np.flatnonzero(has_faded & continues)
        if not len(pending):
            continue
        progress, longer = trace(engine, equations, take(rays, pending), limits, max_attempts)
        if engine.is_rehearsal:
            return None
        if (progress.is_lost | progress.is_last_leg | ~progress.is_done).any():
            return None
        trajectory = longer if trajectory is None else _replace_rays(trajectory, pending, longer)
    assert trajectory is not None
    strengths = [_strength_in(engine, equations, trajectory) for equations in media]
    if any(is_absorbed(limits, strength[:-1], strength[1:]).any() for strength in strengths):
        return None
    return SharedPaths(trajectory, strengths, limits.min_amplitude)


def _strength_in(engine: HostEngine, equations: Equations, trajectory: Trajectory) -> np.ndarray:
    """Return the `strength` that the trajectory has with the materials of these `equations`."""
    assert trajectory.touch is not None
    counts = np.cumsum(trajectory.touch.boundary >= 0, axis=0, dtype=np.int32)
    history = history_of(
        engine, equations.medium, trajectory.touch, counts, max_touches=int(counts.max())
    )
    strength = np.take_along_axis(np.sqrt(history.energy), counts, axis=0)
    # A ray that a bounce sent on into its boundary has no strength, whatever the material.
    return np.where(trajectory.strength == 0, 0, strength)


def _replace_rays(
    trajectory: Trajectory, indices: Int[np.ndarray, " some"], replacement: Trajectory
) -> Trajectory:
    """Return the trajectory with the `replacement` in place of the rays with these indices."""
    row_count = max(len(trajectory.time), len(replacement.time))

    def pad(original: Trajectory) -> Trajectory:
        # The added rows repeat the last one, without its touch.
        rows = np.arange(row_count)
        padded = jax.tree.map(lambda values: values.take(rows, axis=-2, mode="clip"), original)
        assign(padded.touch, (slice(len(original.time), None),), Touch.none(original.time[-1]))
        return padded

    trajectory = pad(trajectory)
    assign(trajectory, (..., indices), pad(replacement))
    return trajectory
