"""Find the delays of given paths at any y, by continuation from the y at which they were found.

y moves from there in steps. At each step, Newton's method aims every ray afresh, starting from a
linear prediction. A ray is still the same path if Newton's method converges quickly, to the same
bounces and caustics and to nearly the same spread. A step at which some ray fails is shortened. A
path that fails at the shortest step has ceased to exist, and its delay is NaN.

`follow_paths` does this continuation, which has no derivatives. The plan `ArrivalTimes` then gives
the delays their derivatives implicitly, from the rays that it found.

A plan is a function of y with fixed array sizes (`plan`), and an `Engine` runs its separately
compiled stages (`runtime.engines`). `jets.detached` drops a value's derivatives in y.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..model.failures import Failure
from ..model.problem import ProblemSnapshot
from ..numerics.loops import select
from ..numerics.matrices import AnyArray, determinant, dot, namespace
from ..rays.equations import Equations
from ..rays.marching.aiming import Aim, Shot, Target, shoot, with_derivatives
from ..rays.marching.course import Bounds, Course, Gates, Marchers, PerRay, matrix_of
from ..rays.marching.follow import BYTES_PER_RAY, LEG_STRIDES
from ..runtime import jets
from ..runtime.engines import Engine, HostEngine, stage
from ..runtime.memory import in_precision
from ..runtime.programs import COLD, MILD
from ..scene.medium import Medium, medium_at
from ..scene.sources import positions, scene_at
from .plan import Cost, Result, StagedPlan

# The number of paths in one call from the host.
_BLOCK_SIZE = 32
# The shortest step, as a fraction of the way to y. It bounds the work on a path that ceases.
_MIN_STEP = 1 / 256
# A step that fails is divided by this, and tried again.
_STEP_SHRINK_FACTOR = 4
# After a step that succeeds, the next is this many times longer.
_STEP_GROWTH_FACTOR = 2
# A ray that needs more of Newton's iterations at one step may be converging to another path.
_MAX_NEWTON_ITERATIONS = 6
# For the same reason, each iteration must leave less than this fraction of the miss.
_MAX_MISS_RATIO = 0.5
# In one step, a path's spread may change by this factor. It falls to zero where the path ceases.
_MAX_SPREAD_FACTOR = 2.0


class Paths(NamedTuple):
    """Paths from sources to receivers, at one y.

    Attributes:
        source: The index of each path's source.
        target: Its receiver, and its number of bounces off each boundary.
        caustics: How many caustics it passes, or a negative number if that is not known yet.
        aim: Its take-off direction and its travel time.
        spread: |det ∂q/∂θ| at the receiver, or NaN if that is not known yet.
        exists: Whether it still exists at this y.
    """

    source: Int[AnyArray, " paths"]
    target: Target
    caustics: Int[AnyArray, " paths"]
    aim: Aim
    spread: PerRay
    exists: Bool[AnyArray, " paths"]


class FollowedPaths(NamedTuple):
    """The result of `follow_paths`.

    Attributes:
        paths: The paths at the y that has been reached.
        rays: The last ray that was shot for each path.
        is_unfinished: Whether the first ray of a path's last step ran out of legs.
    """

    paths: Paths
    rays: Marchers
    is_unfinished: Bool[AnyArray, " paths"]


class _Progress(NamedTuple):
    """The state of the continuation.

    Attributes:
        followed: The paths at the last step that was accepted.
        fraction_done: The fraction of the way to y at which that step ended.
        step: The length of the present step, as a fraction of the way.
        aim_rate: The change of the aim for each unit of the way, over the last accepted step.
        trial_aim: Newton's iterate at the end of the present step.
        iteration: How many of Newton's iterations the present step has taken.
        miss: The last iteration's distance to the receiver, over the distance that is accepted.
        converged: Whether the trial has reached the receiver, and is the same path.
        failed: Whether the trial has converged too slowly, or to another path.
    """

    followed: FollowedPaths
    fraction_done: Float[Array, ""]
    step: Float[Array, ""]
    aim_rate: Aim
    trial_aim: Aim
    iteration: Int[Array, ""]
    miss: PerRay
    converged: Bool[Array, " paths"]
    failed: Bool[Array, " paths"]


def _course(medium: Medium, dim: int, bounds: Bounds, frequencies: Any = None) -> Course:
    equations = Equations(medium, dim, has_frame=True, loss_frequencies=frequencies)
    return Course(equations, Gates.at(), bounds)


def _spread(rays: Marchers) -> PerRay:
    return abs(determinant(matrix_of(rays.motion.spread)))


@stage("Compiling the paths", MILD, block=_BLOCK_SIZE)
def follow_paths(
    problem: ProblemSnapshot,
    bounds: Bounds,
    max_legs: int,
    frequencies: Float[Array, " frequencies"] | None,
    ys: Float[Array, "2 N"],
    paths: Paths,
) -> FollowedPaths:
    """Follow the paths from one y to another.

    Args:
        problem: The medium and the sources.
        bounds: How rays step, and where they stop.
        max_legs: The maximum number of legs in which a ray is marched.
        frequencies: The frequencies at which the rays integrate the attenuation, if any.
        ys: The y at which the `paths` are valid, and the y to reach. If the two are equal, the
            paths are only aimed again, in one step.
        paths: The paths at the first y.
    """
    dim = len(paths.aim.direction)

    def shoot_at(fraction: Array, aim: Aim, is_active: Array) -> Shot:
        y = (1 - fraction) * ys[0] + fraction * ys[1]
        course = _course(medium_at(problem, y), dim, bounds, frequencies)
        # A ray whose time is zero does not move.
        aim = aim._replace(time=jnp.where(is_active, aim.time, 0))
        origin = positions(problem, y)[:, paths.source]
        return shoot(course, origin, aim, paths.target, max_legs)

    def iterate(progress: _Progress) -> _Progress:
        is_active = progress.followed.paths.exists & ~progress.converged & ~progress.failed
        shot = shoot_at(progress.fraction_done + progress.step, progress.trial_aim, is_active)
        progress = _after_newton_iteration(progress, shot, is_active)
        step_has_ended = (
            progress.converged | progress.failed | ~progress.followed.paths.exists
        ).all()
        return select(step_has_ended, _accept_or_retry_step(progress, ys), progress)

    one = jnp.ones((), paths.aim.time.dtype)
    ray_shapes = jax.eval_shape(lambda: shoot_at(one, paths.aim, paths.exists).rays)
    blank_rays = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), ray_shapes)
    followed = FollowedPaths(paths, blank_rays, is_unfinished=jnp.zeros_like(paths.exists))
    # The first step tries the whole way.
    start = _start_step(
        followed, fraction_done=0 * one, step=one, aim_rate=jax.tree.map(jnp.zeros_like, paths.aim)
    )
    end = jax.lax.while_loop(lambda progress: progress.fraction_done < 1, iterate, start)
    return end.followed


def _start_step(
    followed: FollowedPaths, *, fraction_done: Array, step: Array, aim_rate: Aim
) -> _Progress:
    """Return the state at the start of a step, with the aims predicted linearly."""
    direction, time = jax.tree.map(
        lambda value, rate: value + step * rate, followed.paths.aim, aim_rate
    )
    all_false = jnp.zeros_like(followed.paths.exists)
    return _Progress(
        followed=followed,
        fraction_done=fraction_done,
        step=step,
        aim_rate=aim_rate,
        trial_aim=Aim(direction / jnp.sqrt(dot(direction, direction))[None], time),
        iteration=jnp.zeros((), np.int32),
        miss=jnp.full_like(time, np.inf),
        converged=all_false,
        failed=all_false,
    )


def _after_newton_iteration(
    progress: _Progress, shot: Shot, is_active: Bool[Array, " paths"]
) -> _Progress:
    """Judge the `shot` of each active path, and take its corrected aim as the next trial."""
    followed = progress.followed
    paths = followed.paths
    spread_ratio = _spread(shot.rays) / paths.spread
    is_same_path = (shot.rays.caustics == paths.caustics) | (paths.caustics < 0)
    # These comparisons are negated so that an unknown spread, which is NaN, passes.
    is_same_path &= ~(spread_ratio > _MAX_SPREAD_FACTOR) & ~(spread_ratio < 1 / _MAX_SPREAD_FACTOR)
    is_contracting = shot.miss_ratio < _MAX_MISS_RATIO * progress.miss
    is_too_slow = ~is_contracting | (progress.iteration + 1 >= _MAX_NEWTON_ITERATIONS)

    rays = select(is_active, shot.rays, followed.rays)
    # Only the first iteration counts. A later one may aim wildly, if the path is about to cease.
    is_first_shot = is_active & (progress.iteration == 0)
    is_unfinished = jnp.where(is_first_shot, shot.rays.is_running, followed.is_unfinished)
    return progress._replace(
        followed=followed._replace(rays=rays, is_unfinished=is_unfinished),
        trial_aim=select(is_active, shot.corrected_aim, progress.trial_aim),
        iteration=progress.iteration + 1,
        miss=shot.miss_ratio,
        converged=progress.converged | (is_active & shot.hits & is_same_path),
        failed=progress.failed | (is_active & jnp.where(shot.hits, ~is_same_path, is_too_slow)),
    )


def _accept_or_retry_step(progress: _Progress, ys: Float[Array, "2 N"]) -> _Progress:
    """Start the next step, or a shorter one in place of this if a path has failed.

    If a shorter step cannot help, the step is accepted and the paths that failed cease to exist.
    """
    followed = progress.followed
    old_paths = followed.paths
    is_retried = progress.failed.any() & (progress.step > _MIN_STEP) & (ys[0] != ys[1]).any()

    new_aim = select(progress.converged, progress.trial_aim, old_paths.aim)
    new_paths = old_paths._replace(
        aim=new_aim, spread=_spread(followed.rays), exists=progress.converged
    )
    new_rate = jax.tree.map(lambda new, old: (new - old) / progress.step, new_aim, old_paths.aim)
    paths, aim_rate = select(is_retried, (old_paths, progress.aim_rate), (new_paths, new_rate))

    fraction_done = jnp.where(
        is_retried, progress.fraction_done, progress.fraction_done + progress.step
    )
    step_factor = jnp.where(is_retried, 1 / _STEP_SHRINK_FACTOR, _STEP_GROWTH_FACTOR)
    step = jnp.minimum(progress.step * step_factor, 1 - fraction_done)
    return _start_step(
        followed._replace(paths=paths), fraction_done=fraction_done, step=step, aim_rate=aim_rate
    )


class ArrivalTimes(StagedPlan):
    """The plan for the delays of given paths.

    Attributes:
        problem: The medium and the sources.
        bounds: How rays step, and where they stop.
        first_y: The y at which the `paths` are valid.
        paths: The paths to follow.
        order: The index of each result's path, or −1 for padding.
        max_legs: The maximum number of legs in which a ray is marched.
    """

    problem: ProblemSnapshot
    bounds: Bounds
    first_y: Float[AnyArray, " N"]
    paths: Paths
    order: Int[AnyArray, " results"]
    max_legs: int = eqx.field(static=True)

    def evaluate(self, y: Any, engine: Engine) -> Result:
        scene = engine.run(scene_at, self.problem, y)

        # The continuation needs no derivatives, nor the attenuation.
        problem, fixed_y = jets.detached((self.problem, y))
        ys = namespace(fixed_y).stack([self.first_y, fixed_y])
        loss_frequencies = None
        shared = (problem, self.bounds, self.max_legs, loss_frequencies, ys)
        followed = jets.detached(engine.map(follow_paths, shared, self.paths))

        medium = scene.medium.with_fixed_materials()
        shared = (medium, scene.sources.position, self.bounds, self.max_legs)
        delays = engine.map(_delays, shared, followed.paths)
        delays = engine.run(_in_order, delays, followed.paths.exists, self.order)
        return delays, scene.failure | Failure.STEPS.unless(~followed.is_unfinished)

    @property
    def has_jacobian(self) -> bool:
        # A fit then shares the stages of a direct call, which compile in a third of the time.
        return True

    def linearise(self, y: Float[np.ndarray, " N"], engine: HostEngine) -> tuple[Any, Any, Any]:
        jet = jets.seed(y, 1)
        delays, failure = self.evaluate(jet, engine)
        values, slopes = jets.as_nested_pairs(delays, jet)
        return values, slopes.T, failure

    @property
    def cost(self) -> Cost:
        path_count = len(self.paths.source)
        memory = BYTES_PER_RAY * path_count * (self.max_legs + LEG_STRIDES)
        return Cost(in_precision(memory), path_count)


@stage("Compiling the derivatives", MILD, block=_BLOCK_SIZE)
def _delays(
    medium: Medium,
    source_positions: Float[Array, "n sources"],
    bounds: Bounds,
    max_legs: int,
    paths: Paths,
) -> PerRay:
    """Return the paths' travel times, with their derivatives in the medium and the sources."""
    aim = paths.aim._replace(time=jnp.where(paths.exists, paths.aim.time, 0))
    course = _course(medium, len(source_positions), bounds)
    origin = source_positions[:, paths.source]
    return with_derivatives((course, origin), aim, paths.target, max_legs).time


@stage("Compiling", COLD)
def _in_order(
    delays: PerRay, exists: Bool[Array, " paths"], order: Int[Array, " results"]
) -> Float[Array, " results"]:
    """Return the delay of each result, or NaN for padding and for a path that has ceased."""
    # A product with NaN would let one lost path spoil the gradients of all the others.
    return jnp.where((order >= 0) & exists[order], delays[order], np.nan)
