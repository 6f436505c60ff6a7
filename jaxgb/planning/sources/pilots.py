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
from ...numerics.loops import last_at_most, least_from_here
from ...rays.adaptive_steps import Progress, Trajectory, trace
from ...rays.equations import Rows, rows_of
from ...rays.reflection import Touch
from ...rays.shared_paths import SharedPaths, trace_once
from ...runtime.checks import as_leaf
from ...runtime.engines import HostEngine, on_host
from ...runtime.programs import free_threads, in_threads
from ...scene.sources import Scene, scene_on_host
from ..survey import sample_data
from ..validity.kinks import KINK_POINTS, kink_on, refuse_kink
from .domain import Domain

# No ray of a smooth medium needs more attempts, nor do its bounces leave it any strength by then.
_MAX_ATTEMPTS = 20_000
# The speed is searched for kinks if this fraction of a ray's attempts were rejected,
_REDONE = 0.1
# along so many of the rays.
_KINK_RAYS = 32
# Rays between the pilots may need more attempts, and touch the boundaries more often.
ATTEMPTS_MARGIN = 1.3
# Short rays, which that margin hardly helps, get so many attempts more.
_SPARE_ATTEMPTS = 16


class PilotPaths(NamedTuple):
    """Some rays after each step, or at other times. The rays are on the last axis."""

    time: Float[np.ndarray, "steps rays"]
    state: Float[np.ndarray, "size steps rays"]
    speed: Float[np.ndarray, "steps rays"]
    gradient: Float[np.ndarray, "steps rays"]
    strength: Float[np.ndarray, "steps rays"]

    def rows(self, n: int) -> Rows:
        return rows_of(self.state, n)

    def at(self, times: Float[np.ndarray, "times *rays"], n: int) -> "PilotPaths":
        """Along the chords. A ray that has ended stays where it is, and has no strength."""
        own, rays = least_from_here(self.time), np.arange(self.time.shape[1])
        times = np.broadcast_to(times.reshape(len(times), -1), (len(times), len(rays)))
        after = np.clip(last_at_most(own, rays, times) + 1, 1, len(own) - 1)
        gap = own[after, rays] - own[after - 1, rays]
        share = np.clip((times - own[after - 1, rays]) / np.where(gap > 0, gap, 1), 0, 1)

        def between(values: np.ndarray) -> np.ndarray:
            first = values[..., after - 1, rays]
            return first + share * (values[..., after, rays] - first)

        # The heading and the frame jump at a bounce, whose stored state is the one after it.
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
    return int(ATTEMPTS_MARGIN * slack * count) + _SPARE_ATTEMPTS


def shoot_fans(
    domain: Domain, rays: SourceRays, take_off: TakeOff, until: float, pilots: Any = None
) -> list[PilotFan]:
    """The fan of each pilot, or of these `pilots`."""
    take_off = TakeOff(take_off.source.astype(np.int32), *map(as_leaf, take_off[1:]))
    ys = domain.ys if pilots is None else domain.ys[pilots]

    scene_of = functools.partial(scene_on_host, domain.problem)

    def follow(engine: HostEngine, scene: Scene) -> tuple[Progress, Trajectory]:
        equations, start = rays.launch(engine, scene, take_off, as_leaf(until))
        return trace(engine, equations, start, rays.limits, _MAX_ATTEMPTS)

    def follow_all(engine: HostEngine) -> SharedPaths | None:
        _, start = rays.launch(engine, scene_of(ys[0]), take_off, as_leaf(until))
        media = [rays.equations(scene_of(y).medium) for y in ys]
        return trace_once(engine, media, start, rays.limits, _MAX_ATTEMPTS)

    may_share = len(ys) > 1 and domain.water and _differ_only_in_materials(map(scene_of, ys))
    shared = on_host(follow_all) if may_share else None

    def fan_of(pilot: int) -> PilotFan:
        y = ys[pilot]
        if shared is None:
            progress, trajectory = on_host(functools.partial(follow, scene=scene_of(y)))
            if not progress.is_done.all():
                _refuse_endless(y)
            lost = np.asarray(progress.is_lost)
        else:
            trajectory, lost = shared.in_medium(pilot), np.zeros(len(take_off.source), bool)
        fan = _pilot_fan(domain.problem, y, trajectory, lost)
        if shared is None or pilot == 0:
            _check(domain, fan, y)
        return fan

    return in_threads(fan_of, range(len(ys)), free_threads())


def _differ_only_in_materials(scenes: Iterator[Scene]) -> bool:
    def what_bends_rays(scene: Scene) -> list[np.ndarray]:
        medium = scene.medium
        shapes = [(each.depth, each.mirror_slope) for each in medium.boundaries]
        return jax.tree.leaves((scene.sources.position, medium.speed, medium.attenuation, shapes))

    first = what_bends_rays(next(scenes))
    return all(all(map(np.array_equal, first, what_bends_rays(scene))) for scene in scenes)


def _refuse_endless(y: np.ndarray) -> NoReturn:
    raise PlanError(
        f"Some rays need over {_MAX_ATTEMPTS:,} steps, at y = {y.tolist()}. Smooth the speed or "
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
    touch: Any = touch or Touch.none(time)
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
