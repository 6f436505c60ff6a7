"""Trace a coarse fan of rays from each source at each pilot, into NumPy arrays.

The pilots are a few values of y that stand for the inputs' range. Their rays size the lattice, and
show up a medium that rays cannot handle before a plan is made.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ...launch.point import SourceRays, TakeOff
from ...model.failures import Failure, PlanError
from ...model.problem import ProblemSnapshot
from ...numerics.loops import last_at_most, suffix_minimum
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

# No ray of a smooth medium needs more step attempts, nor do its bounces leave it any amplitude by
# then.
_MAX_ATTEMPTS = 20_000
# A kink in the speed makes steps fail. One is searched for if more than this fraction of any ray's
# attempts were rejected.
_SUSPECT_REJECTED_FRACTION = 0.1
# The search follows this many rays,
_KINK_RAYS = 32
# which are spread over the rays with the most rejections: about one in this many of all the rays.
_SUSPECT_ONE_IN = 4
# Rays between the pilots may need this many times more attempts, and touches of the boundaries.
ATTEMPTS_MARGIN = 1.3
# Short rays, which that margin hardly helps, get this many attempts more.
_SPARE_ATTEMPTS = 16


class PilotPaths(NamedTuple):
    """Some rays after each step, or at other times. The rays are on the last axis.

    Attributes:
        time: The travel time.
        state: The rays' states, which `rows` takes apart.
        speed: The speed c.
        gradient: |∇c|.
        strength: The fraction of its amplitude that a ray's reflections have left it.
    """

    time: Float[np.ndarray, "steps rays"]
    state: Float[np.ndarray, "size steps rays"]
    speed: Float[np.ndarray, "steps rays"]
    gradient: Float[np.ndarray, "steps rays"]
    strength: Float[np.ndarray, "steps rays"]

    def rows(self, n: int) -> Rows:
        """Return the parts of the state, in `n` dimensions."""
        return rows_of(self.state, n)

    def take(self, rays: np.ndarray) -> "PilotPaths":
        """Return the rays that an array of indices or a mask selects."""
        return PilotPaths(*(values[..., rays] for values in self))

    def at(self, times: Float[np.ndarray, "times *rays"], n: int) -> "PilotPaths":
        """Interpolate the rays linearly to these times, in `n` dimensions.

        A ray that has ended stays where it is, and has no strength.
        """
        # A ray's time can step back, and the search needs times that ascend.
        step_times = suffix_minimum(self.time)
        rays = np.arange(self.time.shape[1])
        times = np.broadcast_to(times.reshape(len(times), -1), (len(times), len(rays)))
        after = np.clip(last_at_most(step_times, rays, times) + 1, 1, len(step_times) - 1)
        before = after - 1
        step_length = step_times[after, rays] - step_times[before, rays]
        elapsed = times - step_times[before, rays]
        fraction = np.clip(elapsed / np.where(step_length > 0, step_length, 1), 0, 1)

        def interpolate(values: np.ndarray) -> np.ndarray:
            start = values[..., before, rays]
            return start + fraction * (values[..., after, rays] - start)

        state = interpolate(self.state)
        # The heading jumps at a bounce, whose stored state is the one after it.
        state[n : 2 * n] = self.state[n : 2 * n, before, rays]
        return PilotPaths(
            time=times,
            state=state,
            speed=interpolate(self.speed),
            gradient=interpolate(self.gradient),
            strength=self.strength[before, rays] * (times <= step_times[-1]),
        )


class PilotFan(NamedTuple):
    """The rays of all the sources at one pilot.

    Attributes:
        paths: The rays after each step attempt.
        attempts: How many step attempts each ray needed.
        touches: How often each ray touched a boundary.
        bounces: Whether an attempt ended in a bounce.
        lost: Whether a ray was lost, as it is where the speed is not valid.
    """

    paths: PilotPaths
    attempts: Int[np.ndarray, " rays"]
    touches: Int[np.ndarray, " rays"]
    bounces: Bool[np.ndarray, "steps rays"]
    lost: Bool[np.ndarray, " rays"]


def attempts_for(count: float, safety_factor: float) -> int:
    """Return how many step attempts to allow any ray, if the pilots' rays needed `count`."""
    return int(ATTEMPTS_MARGIN * safety_factor * count) + _SPARE_ATTEMPTS


def shoot_fans(
    domain: Domain, rays: SourceRays, take_off: TakeOff, until: float, pilots: Any = None
) -> list[PilotFan]:
    """Trace and check the same rays at each pilot, and return one fan for each.

    Args:
        domain: The problem and its pilots.
        rays: How the rays start and stop.
        take_off: The source and the direction of each ray.
        until: The time at which the rays stop.
        pilots: The indices of the pilots to use. By default all are used.
    """
    take_off = TakeOff(
        source=take_off.source.astype(np.int32),
        direction=as_leaf(take_off.direction),
        offset=as_leaf(take_off.offset),
    )
    ys = domain.ys if pilots is None else domain.ys[pilots]
    scene_of = functools.partial(scene_on_host, domain.problem)

    def trace_one_pilot(engine: HostEngine, scene: Scene) -> tuple[Progress, Trajectory]:
        equations, start = rays.launch(engine, scene, take_off, as_leaf(until))
        return trace(engine, equations, start, rays.limits, _MAX_ATTEMPTS)

    def trace_all_pilots(engine: HostEngine) -> SharedPaths | None:
        _, start = rays.launch(engine, scene_of(ys[0]), take_off, as_leaf(until))
        equations = [rays.equations(scene_of(y).medium) for y in ys]
        return trace_once(engine, equations, start, rays.limits, _MAX_ATTEMPTS)

    # If y changes only the boundaries' materials, all pilots have the same paths.
    may_share = len(ys) > 1 and domain.water and _differ_only_in_materials(map(scene_of, ys))
    shared_paths = on_host(trace_all_pilots) if may_share else None

    def fan_of(pilot: int) -> PilotFan:
        y = ys[pilot]
        if shared_paths is None:
            progress, trajectory = on_host(functools.partial(trace_one_pilot, scene=scene_of(y)))
            if not progress.is_done.all():
                _refuse_endless_rays(y)
            lost = np.asarray(progress.is_lost)
        else:
            trajectory = shared_paths.in_medium(pilot)
            lost = np.zeros(len(take_off.source), bool)
        fan = _pilot_fan(domain.problem, y, trajectory, lost)
        # Shared paths need checking only once.
        if shared_paths is None or pilot == 0:
            _check_speed_along(fan, domain, y)
        return fan

    return in_threads(fan_of, range(len(ys)), free_threads())


def _differ_only_in_materials(scenes: Iterator[Scene]) -> bool:
    def arrays_that_shape_rays(scene: Scene) -> list[np.ndarray]:
        medium = scene.medium
        shapes = [(boundary.depth, boundary.mirror_slope) for boundary in medium.boundaries]
        return jax.tree.leaves((scene.sources.position, medium.speed, medium.attenuation, shapes))

    first = arrays_that_shape_rays(next(scenes))
    return all(all(map(np.array_equal, first, arrays_that_shape_rays(scene))) for scene in scenes)


def _refuse_endless_rays(y: np.ndarray) -> NoReturn:
    raise PlanError(
        f"Some rays need over {_MAX_ATTEMPTS:,} steps, at y = {y.tolist()}. Smooth the speed or "
        "the boundaries, move the source off a boundary, or give it a `pattern` without steep rays."
    )


def _pilot_fan(
    problem: ProblemSnapshot, y: np.ndarray, trajectory: Trajectory, lost: Bool[np.ndarray, " rays"]
) -> PilotFan:
    """Cut the trajectory after the last attempt of any ray, and sample the medium along it."""
    has_moved = np.diff(trajectory.time, axis=0, prepend=-np.inf) != 0
    # The index of the last row in which each ray moved.
    attempts = len(has_moved) - 1 - np.argmax(has_moved[::-1], 0)
    row_count = max(attempts.max(), 1) + 1
    trajectory = jax.tree.map(lambda values: values[..., :row_count, :], trajectory)
    time = trajectory.time
    state = np.asarray(trajectory.state)
    has_moved = has_moved[: len(time)]

    # The medium is sampled once at each place where a ray stood. A row in which a ray did not move
    # takes the sample of the row before it.
    medium = sample_data(problem, 0, y, state[: problem.dim, has_moved].T)
    sample_index = np.where(has_moved, has_moved.cumsum().reshape(time.shape) - 1, 0)
    sample_index = np.maximum.accumulate(sample_index)
    paths = PilotPaths(
        time=np.asarray(time, float),
        state=np.asarray(state, float),
        speed=np.asarray(medium.speed[sample_index], float),
        gradient=np.asarray(np.linalg.norm(medium.gradient, axis=1)[sample_index], float),
        strength=np.asarray(trajectory.strength, float),
    )
    touch: Any = trajectory.touch or Touch.none(time)
    return PilotFan(
        paths, attempts, touches=(touch.boundary >= 0).sum(0), bounces=touch.bounces, lost=lost
    )


def _check_speed_along(fan: PilotFan, domain: Domain, y: np.ndarray) -> None:
    """Check that the speed has no kink along the rays, and that none was lost in the domain."""
    paths = fan.paths
    accepted = (np.diff(paths.time, axis=0) != 0).sum(0)
    rejected = fan.attempts - accepted
    if (rejected > _SUSPECT_REJECTED_FRACTION * fan.attempts).any() or fan.lost.any():
        _check_for_kinks(domain.problem, y, paths, rejected)
    ends = paths.state[: domain.problem.dim, -1].T
    ends_inside = ((domain.hull[:, 0] <= ends) & (ends <= domain.hull[:, 1])).all(1)
    is_lost_inside = fan.lost & ends_inside
    if is_lost_inside.any():
        raise PlanError.at(Failure.SPEED, y, ends[is_lost_inside][0])


def _check_for_kinks(
    problem: ProblemSnapshot, y: np.ndarray, paths: PilotPaths, rejected: Int[np.ndarray, " rays"]
) -> None:
    """Check that the speed has no kink along some of the rays with the most `rejected` steps."""
    stride = max(len(rejected) // (_SUSPECT_ONE_IN * _KINK_RAYS), 1)
    suspects = paths.take(np.resize(np.argsort(-rejected)[::stride], _KINK_RAYS))
    times = np.linspace(0, 1, KINK_POINTS)[:, None] * suspects.time[-1:]
    positions = suspects.at(times, problem.dim).state[: problem.dim]
    kink = kink_on(problem, y, np.moveaxis(positions, 0, -1))
    if kink is not None:
        refuse_kink(kink, y)
