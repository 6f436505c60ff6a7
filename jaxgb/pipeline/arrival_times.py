"""The delays of given paths at any y, by continuation from the y at which they were found.

y moves there in steps. At each, Newton's method aims every ray afresh, from a prediction. A ray is
still the same path if that converges briskly, to the same bounces and caustics and nearly the same
spread. A step at which some ray fails is shortened, and one that fails the shortest has ceased.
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
from ..rays.marching.aiming import Aim, Target, shoot, with_derivatives
from ..rays.marching.course import Bounds, Course, Gates, Marchers, PerRay, matrix_of
from ..rays.marching.follow import BYTES_PER_RAY, LEG_STRIDES
from ..runtime import jets
from ..runtime.engines import Engine, HostEngine, stage
from ..runtime.memory import in_precision
from ..runtime.programs import COLD, MILD
from ..scene.medium import Medium, medium_at
from ..scene.sources import positions, scene_at
from .plan import Cost, Result, StagedPlan

# Paths in one call from the host.
_BLOCK = 32
# The shortest step, as a fraction of the way to y, and the factor by which one is shortened.
_MIN_STEP = 1 / 256
_SHORTER = 4
# Newton's method has so many turns at each step, and each must leave this fraction of the miss.
_NEWTON_TURNS = 6
_CONTRACTION = 0.5
# In one step, a path's spread may change by this factor. It falls to zero where the path ends.
_SPREAD_FACTOR = 2.0


class Paths(NamedTuple):
    """`spread` is |det ∂q/∂θ| at the receiver, or NaN if that is not known yet."""

    source: Int[AnyArray, " paths"]
    target: Target
    caustics: Int[AnyArray, " paths"]
    aim: Aim
    spread: PerRay
    exists: Bool[AnyArray, " paths"]


class Followed(NamedTuple):
    """The paths at y, their last rays, and whether any of those ran out of steps."""

    paths: Paths
    rays: Marchers
    is_unfinished: Bool[AnyArray, " paths"]


class _Progress(NamedTuple):
    """The `paths` are at the fraction `done` of the way, and their `trial` one `step` further.

    Attributes:
        trend: The change of their aim, for each unit of the way.
        hits, fails: Whether each trial has ended, one way or the other.
    """

    followed: Followed
    done: Float[Array, ""]
    step: Float[Array, ""]
    trend: Aim
    trial: Aim
    turn: Int[Array, ""]
    miss: PerRay
    hits: Bool[Array, " paths"]
    fails: Bool[Array, " paths"]


def _course(medium: Medium, dim: int, bounds: Bounds, frequencies: Any = None) -> Course:
    return Course(Equations(medium, dim, True, frequencies), Gates.at(), bounds)


def _spread(rays: Marchers) -> PerRay:
    return abs(determinant(matrix_of(rays.motion.spread)))


@stage("Compiling the paths", MILD, block=_BLOCK)
def follow_paths(
    problem: ProblemSnapshot,
    bounds: Bounds,
    max_legs: int,
    frequencies: Float[Array, " frequencies"] | None,
    ys: Float[Array, "2 N"],
    paths: Paths,
) -> Followed:
    """From the first of the `ys` to the second. The rays carry their loss at the `frequencies`."""
    dim = len(paths.aim.direction)

    def shoot_at(fraction: Array, aim: Aim, moves: Array) -> Any:
        y = (1 - fraction) * ys[0] + fraction * ys[1]
        course = _course(medium_at(problem, y), dim, bounds, frequencies)
        aim = aim._replace(time=jnp.where(moves, aim.time, 0))
        return shoot(course, positions(problem, y)[:, paths.source], aim, paths.target, max_legs)

    def newton(old: _Progress) -> _Progress:
        known = old.followed.paths
        moves = known.exists & ~old.hits & ~old.fails
        shot = shoot_at(old.done + old.step, old.trial, moves)
        ratio = _spread(shot.rays) / known.spread
        is_same = (shot.rays.caustics == known.caustics) | (known.caustics < 0)
        is_same &= ~(ratio > _SPREAD_FACTOR) & ~(ratio < 1 / _SPREAD_FACTOR)
        is_slow = ~(shot.miss < _CONTRACTION * old.miss) | (old.turn + 1 >= _NEWTON_TURNS)
        followed = old.followed._replace(
            rays=select(moves, shot.rays, old.followed.rays),
            # A later turn may aim wildly, if the path is about to cease.
            is_unfinished=jnp.where(
                moves & (old.turn == 0), shot.rays.is_running, old.followed.is_unfinished
            ),
        )
        return old._replace(
            followed=followed,
            trial=select(moves, shot.better, old.trial),
            turn=old.turn + 1,
            miss=shot.miss,
            hits=old.hits | moves & shot.hits & is_same,
            fails=old.fails | moves & jnp.where(shot.hits, ~is_same, is_slow),
        )

    def next_step(old: _Progress) -> _Progress:
        known = old.followed.paths
        is_retried = old.fails.any() & (old.step > _MIN_STEP) & (ys[0] != ys[1]).any()
        aim = select(old.hits, old.trial, known.aim)
        reached = known._replace(aim=aim, spread=_spread(old.followed.rays), exists=old.hits)
        trend = jax.tree.map(lambda new, last: (new - last) / old.step, aim, known.aim)
        known, trend = select(is_retried, (known, old.trend), (reached, trend))
        done = jnp.where(is_retried, old.done, old.done + old.step)
        step = jnp.minimum(old.step * jnp.where(is_retried, 1 / _SHORTER, 2), 1 - done)
        return _at_step(old.followed._replace(paths=known), done, step, trend)

    def turn(old: _Progress) -> _Progress:
        new = newton(old)
        has_ended = (new.hits | new.fails | ~new.followed.paths.exists).all()
        return select(has_ended, next_step(new), new)

    one = jnp.ones((), paths.aim.time.dtype)
    rays = jax.eval_shape(lambda: shoot_at(one, paths.aim, paths.exists).rays)
    rays = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), rays)
    followed = Followed(paths, rays, jnp.zeros_like(paths.exists))
    first = _at_step(followed, 0 * one, one, jax.tree.map(jnp.zeros_like, paths.aim))
    return jax.lax.while_loop(lambda progress: progress.done < 1, turn, first).followed


def _at_step(followed: Followed, done: Array, step: Array, trend: Aim) -> _Progress:
    direction, time = jax.tree.map(lambda a, b: a + step * b, followed.paths.aim, trend)
    no = jnp.zeros_like(followed.paths.exists)
    return _Progress(
        followed=followed,
        done=done,
        step=step,
        trend=trend,
        trial=Aim(direction / jnp.sqrt(dot(direction, direction))[None], time),
        turn=jnp.zeros((), np.int32),
        miss=jnp.full_like(time, np.inf),
        hits=no,
        fails=no,
    )


class ArrivalTimes(StagedPlan):
    """
    Attributes:
        first_y: Where the `paths` hold.
        order: The path of each result, or −1 for padding.
    """

    problem: ProblemSnapshot
    bounds: Bounds
    first_y: Float[AnyArray, " N"]
    paths: Paths
    order: Int[AnyArray, " results"]
    max_legs: int = eqx.field(static=True)

    def evaluate(self, y: Any, engine: Engine) -> Result:
        scene, (problem, fixed_y) = (
            engine.run(scene_at, self.problem, y),
            jets.detached((self.problem, y)),
        )
        ys = namespace(fixed_y).stack([self.first_y, fixed_y])
        shared = problem, self.bounds, self.max_legs, None, ys
        followed = jets.detached(engine.map(follow_paths, shared, self.paths))
        shared = scene.medium.with_fixed_materials(), scene.sources.position, self.bounds
        delays = engine.map(_delays, (*shared, self.max_legs), followed.paths)
        delays = engine.run(_in_order, delays, followed.paths.exists, self.order)
        return delays, scene.failure | Failure.STEPS.unless(~followed.is_unfinished)

    @property
    def has_jacobian(self) -> bool:
        """A fit then shares the stages of a direct call, which compile in a third of the time."""
        return True

    def linearise(self, y: Float[np.ndarray, " N"], engine: HostEngine) -> tuple[Any, Any, Any]:
        delays, failure = self.evaluate(jet := jets.seed(y, 1), engine)
        values, slopes = jets.as_nested_pairs(delays, jet)
        return values, slopes.T, failure

    @property
    def cost(self) -> Cost:
        count = len(self.paths.source)
        return Cost(in_precision(BYTES_PER_RAY * count * (self.max_legs + LEG_STRIDES)), count)


@stage("Compiling the derivatives", MILD, block=_BLOCK)
def _delays(medium: Medium, sources: Array, bounds: Bounds, max_legs: int, paths: Paths) -> PerRay:
    aim = paths.aim._replace(time=jnp.where(paths.exists, paths.aim.time, 0))
    setting = _course(medium, len(sources), bounds), sources[:, paths.source]
    return with_derivatives(setting, aim, paths.target, max_legs).time


@stage("Compiling", COLD)
def _in_order(delays: PerRay, exists: Array, order: Array) -> Float[Array, " results"]:
    """A choice, and not a product with NaN, so that one lost path spoils no other's gradient."""
    return jnp.where((order >= 0) & exists[order], delays[order], np.nan)
