"""A coarse fan of rays from each source, at each pilot, as NumPy arrays."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ...launch.point import SourceRays, TakeOff
from ...model.failures import Failure, PlanError
from ...model.problem import ProblemSnapshot
from ...rays.adaptive_steps import Progress, Trajectory, trace
from ...rays.equations import Rows, rows_of
from ...rays.reflection import Touch
from ...runtime.checks import as_leaf
from ...runtime.engines import HostEngine, on_host
from ...runtime.programs import free_threads, in_threads
from ...scene.sources import scene_at
from ..survey import sample_data
from ..validity.kinks import KINK_POINTS, kink_on, refuse_kink
from .domain import Domain

# No ray of a smooth medium needs more tries, nor do its bounces leave it any strength by then.
_MOST_TRIES = 20_000
# The speed is searched for kinks if this share of the tries had to be redone. Rays are sampled.
_REDONE, _KINK_RAYS = 0.1, 32
# Rays between the pilots may need more tries, and touch the walls more often.
ATTEMPTS_MARGIN, _SPARE_TRIES = 1.3, 16


class PilotPaths(NamedTuple):
    """The knots of some rays, or those rays at other times. The rays are on the last axis."""

    time: Float[np.ndarray, "knots rays"]
    state: Float[np.ndarray, "size knots rays"]
    speed: Float[np.ndarray, "knots rays"]
    gradient: Float[np.ndarray, "knots rays"]
    strength: Float[np.ndarray, "knots rays"]

    def rows(self, n: int) -> Rows:
        return rows_of(self.state, n)

    def at(self, times: Float[np.ndarray, "times *rays"], n: int) -> "PilotPaths":
        """Along the chords. A ray that has ended stays where it is, and has no strength."""
        own, rays = np.minimum.accumulate(self.time[::-1])[::-1], np.arange(self.time.shape[1])
        times = np.broadcast_to(times.reshape(len(times), -1), (len(times), len(rays)))
        # One search for all rays, each moved on to a span of its own.
        shift = 2 * max(own.max(), times.max()) * rays
        after = np.searchsorted((own + shift).T.ravel(), times + shift, "right") - len(own) * rays
        after = np.clip(after, 1, len(own) - 1)
        gap = own[after, rays] - own[after - 1, rays]
        share = np.clip((times - own[after - 1, rays]) / np.where(gap > 0, gap, 1), 0, 1)

        def between(values: np.ndarray) -> np.ndarray:
            first = values[..., after - 1, rays]
            return first + share * (values[..., after, rays] - first)

        # The heading and the frame jump at a bounce, whose knot holds what follows it.
        state = between(self.state)
        state[n : 2 * n] = self.state[n : 2 * n, after - 1, rays]
        strength = self.strength[after - 1, rays] * (times <= own[-1])
        return PilotPaths(times, state, between(self.speed), between(self.gradient), strength)


class PilotFan(NamedTuple):
    """One pilot's rays, with the `attempts` that each needed, and its `touches` of boundaries."""

    paths: PilotPaths
    attempts: Int[np.ndarray, " rays"]
    touches: Int[np.ndarray, " rays"]
    bounces: Bool[np.ndarray, "steps rays"]
    lost: Bool[np.ndarray, " rays"]


def attempts_for(count: float, slack: float) -> int:
    """Room for the attempts of any ray, if the pilots' rays needed `count`."""
    return int(ATTEMPTS_MARGIN * slack * count) + _SPARE_TRIES


def shoot_fans(
    domain: Domain, rays: SourceRays, take_off: TakeOff, until: float, pilots: Any = None
) -> Iterator[PilotFan]:
    """The fan of each pilot in turn, or of these `pilots`."""
    take_off = TakeOff(take_off.source.astype(np.int32), *map(as_leaf, take_off[1:]))
    ys = domain.ys if pilots is None else domain.ys[pilots]

    def follow(engine: HostEngine, y: np.ndarray) -> tuple[Progress, Trajectory]:
        scene = engine.run(scene_at, domain.problem, y)
        equations, start = rays.launch(engine, scene, take_off, as_leaf(until))
        return trace(engine, equations, start, rays.limits, _MOST_TRIES)

    def fan_at(y: np.ndarray) -> PilotFan:
        progress, trajectory = on_host(functools.partial(follow, y=y))
        if not progress.is_done.all():
            _refuse_endless(y)
        return _pilot_fan(domain.problem, y, trajectory, progress.is_lost)

    threads = free_threads()
    for first in range(0, len(ys), threads):
        batch = ys[first : first + threads]
        for y, fan in zip(batch, in_threads(fan_at, list(batch), threads), strict=True):
            _check(domain, fan, y)
            yield fan


def _refuse_endless(y: np.ndarray) -> NoReturn:
    raise PlanError(
        f"Some rays need over {_MOST_TRIES:,} steps, at y = {y.tolist()}. Smooth the speed or "
        "the walls, move the source off a wall, or give it a `pattern` without steep rays."
    )


def _pilot_fan(
    problem: ProblemSnapshot, y: np.ndarray, trajectory: Trajectory, lost: Bool[np.ndarray, " rays"]
) -> PilotFan:
    has_moved = np.diff(trajectory.time, axis=0, prepend=-np.inf) != 0
    attempts = len(has_moved) - 1 - np.argmax(has_moved[::-1], 0)
    state, time, _, strength, touch = jax.tree.map(
        lambda values: values[..., : max(attempts.max(), 1) + 1, :], trajectory
    )
    # The medium is sampled once at each place where a ray stood.
    has_moved = has_moved[: len(time)]
    medium = sample_data(problem, 0, y, state[: problem.dim, has_moved].T)
    place = np.maximum.accumulate(
        np.where(has_moved, has_moved.cumsum().reshape(time.shape) - 1, 0)
    )
    speed, gradient = medium.speed[place], np.linalg.norm(medium.gradient, axis=1)[place]
    paths = PilotPaths(
        *(np.asarray(part, float) for part in (time, state, speed, gradient, strength))
    )
    touch = touch or Touch.none(time)
    return PilotFan(paths, attempts, (touch.wall >= 0).sum(0), touch.bounces, lost)


def _check(domain: Domain, fan: PilotFan, y: np.ndarray) -> None:
    n, paths = domain.problem.dim, fan.paths
    ends = paths.state[:n, -1].T
    inside = ((domain.hull[:, 0] <= ends) & (ends <= domain.hull[:, 1])).all(1)
    redone = fan.attempts - (np.diff(paths.time, axis=0) != 0).sum(0)
    if (redone > _REDONE * fan.attempts).any() or fan.lost.any():
        chosen = np.resize(
            np.argsort(-redone)[:: max(len(redone) // (4 * _KINK_RAYS), 1)], _KINK_RAYS
        )
        own = PilotPaths(*(part[..., chosen] for part in paths))
        q = own.at(np.linspace(0, 1, KINK_POINTS)[:, None] * own.time[-1:], n).state[:n]
        if (place := kink_on(domain.problem, y, np.moveaxis(q, 0, -1))) is not None:
            refuse_kink(place, y)
    if (fan.lost & inside).any():
        raise PlanError.at(Failure.SPEED, y, ends[fan.lost & inside][0])
