"""One trace on the host for several media that differ only in their boundaries' materials.

A material does not bend a ray. It only decides when the ray has faded, and so where it ends.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..runtime.engines import HostEngine, assign, take
from .adaptive_steps import Limits, Trajectory, is_absorbed, trace
from .echoes import history_of
from .equations import Equations, Rays
from .reflection import Touch


class SharedPaths(NamedTuple):
    """Each ray as far as it goes in any of the media, and its `strengths` in each."""

    trajectory: Trajectory
    strengths: list[Float[np.ndarray, "steps rays"]]
    min_amplitude: float

    def in_medium(self, index: int) -> Trajectory:
        """What `trace` would have given."""
        trajectory = self.trajectory._replace(strength=self.strengths[index])
        has_faded = trajectory.strength < self.min_amplitude
        last = np.where(has_faded.any(0), has_faded.argmax(0), len(has_faded) - 1)
        moves, ray = np.arange(len(has_faded))[:, None] <= last, np.arange(len(last))
        ends = jax.tree.map(lambda values: values[..., None, last, ray], trajectory)
        ends = ends._replace(touch=Touch.none(ends.time))
        return jax.tree.map(functools.partial(np.where, moves), trajectory, ends)


def trace_once(
    engine: HostEngine, media: Sequence[Equations], rays: Rays, limits: Limits, max_attempts: int
) -> SharedPaths | None:
    """None if a ray is lost, unfinished or absorbed, which takes a trace in each medium."""
    trajectory, pending = None, np.arange(len(rays.turned))
    for equations in media:
        if trajectory is not None:
            has_faded = trajectory.strength[-1] < limits.min_amplitude
            goes_on = _strength(engine, equations, trajectory)[-1] >= limits.min_amplitude
            pending = np.flatnonzero(has_faded & goes_on)
        if len(pending):
            progress, longer = trace(engine, equations, take(rays, pending), limits, max_attempts)
            if (
                engine.is_rehearsal
                or (progress.is_lost | progress.is_last_leg | ~progress.is_done).any()
            ):
                return None
            trajectory = longer if trajectory is None else _merged(trajectory, pending, longer)
    assert trajectory is not None
    strengths = [_strength(engine, equations, trajectory) for equations in media]
    if any(is_absorbed(limits, each[:-1], each[1:]).any() for each in strengths):
        return None
    return SharedPaths(trajectory, strengths, limits.min_amplitude)


def _strength(engine: HostEngine, equations: Equations, trajectory: Trajectory) -> np.ndarray:
    """That of the `trajectory`, with the materials of the `equations`."""
    assert trajectory.touch is not None
    counts = np.cumsum(trajectory.touch.wall >= 0, 0, np.int32)
    history = history_of(engine, equations.medium, trajectory.touch, counts, int(counts.max()))
    strength = np.take_along_axis(np.sqrt(history.energy), counts, 0)
    # A ray that a bounce sent on into its boundary has no strength, whatever the material.
    return np.where(trajectory.strength == 0, 0, strength)


def _merged(
    trajectory: Trajectory, rays: Int[np.ndarray, " some"], other: Trajectory
) -> Trajectory:
    """With the `other` trajectory in place of these rays'."""
    rows = max(len(trajectory.time), len(other.time))

    def lengthened(short: Trajectory) -> Trajectory:
        longer = jax.tree.map(lambda a: a.take(np.arange(rows), -2, mode="clip"), short)
        assign(longer.touch, (slice(len(short.time), None),), Touch.none(short.time[-1]))
        return longer

    trajectory = lengthened(trajectory)
    assign(trajectory, (..., rays), lengthened(other))
    return trajectory
