"""A coarse fan of rays from each source, at each pilot, as NumPy arrays."""

from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...model.failures import Failure, PlanError
from ...numerics.matrices import AnyArray
from ...rays.paths import Knots, Walker
from ...rays.point import Rows, SourceRays, TakeOff, rows_of
from ...runtime import devices
from ...runtime.checks import as_leaf
from ...runtime.programs import WARM, Program
from ..validity.kinks import KINK_POINTS, kink_on, refuse_kink
from .scene import Scene

# Rays and tries in one call. Calls follow each other until the rays end, so one program serves all.
_CPU_RAYS, _GPU_RAYS, _TRIES = 256, 8192, 32
# No ray of a smooth medium needs more tries, nor do its bounces leave it any strength by then.
_MOST_TRIES = 20_000
# The speed is searched for kinks if this share of the tries had to be redone. Rays are sampled.
_REDONE, _KINK_RAYS = 0.1, 32
# Pilots in one round of calls, whose knots are all held at once.
_AT_ONCE = 4
# Rays between the pilots may need more tries, and touch the walls more often.
TRIES_MARGIN, _SPARE_TRIES = 1.3, 16


class Paths(NamedTuple):
    """The knots of some rays, or those rays at other times. The rays are on the last axis."""

    time: Float[np.ndarray, "knots rays"]
    state: Float[np.ndarray, "size knots rays"]
    speed: Float[np.ndarray, "knots rays"]
    gradient: Float[np.ndarray, "knots rays"]
    strength: Float[np.ndarray, "knots rays"]

    def rows(self, n: int) -> Rows:
        return rows_of(self.state, n)

    def at(self, times: Float[np.ndarray, "times *rays"], n: int) -> "Paths":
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
        return Paths(times, state, between(self.speed), between(self.gradient), strength)


class PilotFan(NamedTuple):
    """One pilot's rays, with the `tries` that each needed, and its `touches` of walls."""

    paths: Paths
    tries: Int[np.ndarray, " rays"]
    touches: Int[np.ndarray, " rays"]
    bounces: Bool[np.ndarray, "knots rays"]
    lost: Bool[np.ndarray, " rays"]


class _Paused(NamedTuple):
    """Rays between two calls. They have not `begun` before the first."""

    walker: Walker
    begun: Bool[AnyArray, ""]


def _walk(rays: SourceRays, y: Array, take_off: TakeOff, until: Array, old: _Paused) -> tuple:
    """So many more tries: where they leave the rays, their knots, and c and |∇c| at those."""
    equations, walker, own, _ = rays.launch(y, take_off, until)
    walker = jax.tree.map(lambda a, b: jnp.where(old.begun, a, b), old.walker, walker)
    walker, knots = equations.walk(walker, own, rays.limits, _TRIES)
    speed, gradient = equations.medium.with_gradient(knots.state[:, : equations.dim].swapaxes(0, 1))
    return walker, (knots, speed, jnp.linalg.norm(gradient, axis=0))


def tries_for(count: float, slack: float) -> int:
    """Room for the tries of any ray, if the pilots' rays needed `count`."""
    return int(TRIES_MARGIN * slack * count) + _SPARE_TRIES


def shoot_fans(
    scene: Scene, rays: SourceRays, take_off: TakeOff, until: float, pilots: Any = None
) -> Iterator[PilotFan]:
    """The fan of each pilot in turn, or of these `pilots`."""
    count, width = len(take_off.source), _CPU_RAYS
    if devices.is_gpu():
        width = int(np.clip(1 << (count - 1).bit_length(), _CPU_RAYS, _GPU_RAYS))
    take_off = TakeOff(take_off.source.astype(np.int32), *map(as_leaf, take_off[1:]))
    places = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    blocks = [jax.tree.map(lambda a, own=own: a[..., own], take_off) for own in places]
    given = scene.ys[0], blocks[0], as_leaf(until)
    shapes = jax.eval_shape(lambda *a: rays.launch(*a).walker, *given)
    fresh = _Paused(jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes), np.array(False))
    program = Program("Compiling the rays", _walk, (rays,), (*given, fresh), WARM)
    ys = scene.ys if pilots is None else scene.ys[pilots]
    for first in range(0, len(ys), _AT_ONCE):
        calls = [(y, block, given[2]) for y in ys[first : first + _AT_ONCE] for block in blocks]
        moving, parts = dict.fromkeys(range(len(calls)), fresh), [[] for _ in calls]
        lost = [fresh.walker.lost] * len(calls)
        while moving:
            results = program.map([(*calls[k], paused) for k, paused in moving.items()])
            for k, (walker, part) in zip(list(moving), results, strict=True):
                moving[k], lost[k] = _Paused(walker, np.array(True)), walker.lost
                parts[k].append(part)
                if walker.done.all():
                    del moving[k]
                elif len(parts[k]) * _TRIES >= _MOST_TRIES:
                    _refuse_endless(calls[k][0])
        for k, y in enumerate(ys[first : first + _AT_ONCE]):
            own = slice(k * len(blocks), (k + 1) * len(blocks))
            fan = _joined(parts[own], np.concatenate(lost[own])[:count])
            _check(scene, fan, y)
            yield fan


def _refuse_endless(y: np.ndarray) -> NoReturn:
    raise PlanError(
        f"Some rays need over {_MOST_TRIES:,} steps, at y = {y.tolist()}. Smooth the speed or "
        "the walls, move the source off a wall, or give it a `pattern` without steep rays."
    )


def _joined(blocks: list[list[tuple]], lost: Bool[np.ndarray, " rays"]) -> PilotFan:
    """One fan from its blocks of rays, each as the results of its calls."""

    def flat(knots: Knots, speed: np.ndarray, gradient: np.ndarray) -> tuple:
        wall, sine = (knots.touch.wall, knots.touch.sine) if knots.touch else (-speed, 0 * speed)
        state = knots.state.swapaxes(0, 1)
        return knots.time, state, speed, gradient, knots.strength, wall >= 0, sine > 0

    longest, joined = max(map(len, blocks)) * _TRIES + 1, []
    for parts in blocks:
        columns = zip(*(flat(*part) for part in parts), strict=True)
        # Each call's first knot is the last of the call before.
        whole = [np.concatenate([c[0], *(a[..., 1:, :] for a in c[1:])], -2) for c in columns]
        rest = [(0, longest - len(whole[0])), (0, 0)]
        modes: Any = 5 * ["edge"] + 2 * ["constant"]
        joined.append([np.pad(a, [(0, 0)] * (a.ndim - 2) + rest, m) for a, m in zip(whole, modes)])  # noqa: B905
    *paths, touches, bounces = (
        np.concatenate(c, -1)[..., : len(lost)] for c in zip(*joined, strict=True)
    )
    tries = longest - 1 - np.argmax(np.diff(paths[0], axis=0)[::-1] != 0, 0)
    kept = slice(tries.max() + 1)
    paths = Paths(*(part[..., kept, :].astype(float) for part in paths))
    return PilotFan(paths, tries, touches.sum(0), bounces[kept], lost)


def _check(scene: Scene, fan: PilotFan, y: np.ndarray) -> None:
    n, paths = scene.problem.dim, fan.paths
    ends = paths.state[:n, -1].T
    inside = ((scene.hull[:, 0] <= ends) & (ends <= scene.hull[:, 1])).all(1)
    redone = fan.tries - (np.diff(paths.time, axis=0) != 0).sum(0)
    if (redone > _REDONE * fan.tries).any() or fan.lost.any():
        chosen = np.resize(
            np.argsort(-redone)[:: max(len(redone) // (4 * _KINK_RAYS), 1)], _KINK_RAYS
        )
        own = Paths(*(part[..., chosen] for part in paths))
        q = own.at(np.linspace(0, 1, KINK_POINTS)[:, None] * own.time[-1:], n).state[:n]
        if (place := kink_on(scene.problem, y, np.moveaxis(q, 0, -1))) is not None:
            refuse_kink(place, y)
    if (fan.lost & inside).any():
        raise PlanError.at(Failure.SPEED, y, ends[fan.lost & inside][0])
