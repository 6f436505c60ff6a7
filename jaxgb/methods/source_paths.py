"""A fan of rays from each source, at given times, for looking at."""

import dataclasses
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.job import Job
from ..numerics.matrices import AnyArray, determinant
from ..planning.plan import Cost, Plan, Result
from ..planning.sources.directions import even_fan, on_circle, pattern_of
from ..planning.sources.pilots import Paths, shoot_fans, tries_for
from ..planning.sources.scene import survey_scene
from ..planning.sources.survey import take_offs
from ..rays.paths import NO_GRAZING
from ..rays.point import SourceRays, TakeOff, input_failures, positions, rows_of, strengths
from ..runtime.checks import as_leaf
from ..runtime.memory import in_precision
from .base import Method, tolerance

# A ray ends once its bounces have left it this share of its amplitude.
_FAINT = 1e-3
_BYTES_PER_POINT = 400
# On its way to a range, a ray ends after this many times that range, as one of 85° needs, or after
# this many depths of the water, whose bounces would only fill the picture.
_LONGEST_PATH = 12
_MAX_DEPTHS = 3000
# That way has at least this many steps, so that the chords between them stay on the ray.
_MIN_CHORDS = 400


@dataclass(frozen=True)
class SourcePaths(Method):
    """About `count` rays per axis."""

    count: int

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], slack: float) -> Plan:
        problem, n = job.problem, job.problem.dim
        scene = survey_scene(job, pilots, max(job.last_time, 1e-9))
        rays = scene.rays(np.array([scene.speed / scene.size]), tolerance(None, 1e-8) / 100, _FAINT)
        limits = rays.limits._replace(box=None, length=as_leaf(np.inf), band=as_leaf(NO_GRAZING))
        rays = dataclasses.replace(rays, limits=limits)
        fans = [even_fan(source, n, self.count ** (n - 1)) for source in problem.waves]
        patterns = [pattern_of(s, fan.vectors) for s, fan in zip(problem.waves, fans, strict=True)]
        source, *rest = take_off = take_offs(fans)
        tries = max(fan.tries.max() for fan in shoot_fans(scene, rays, take_off, job.last_time))
        take_off = TakeOff(source.astype(np.int32), *map(as_leaf, rest))
        weights = np.concatenate(patterns).astype(np.result_type(as_leaf(0), np.complex64))
        return _Fans(rays, take_off, weights, as_leaf(job.times), tries_for(tries, slack))


def shoot_to_range(job: Job, angles: Float[np.ndarray, " rays"], reach: float) -> Paths:
    """The steps of the rays that leave a sea's source at these angles, until |range| = `reach`."""
    scene = survey_scene(job, np.zeros((1, 0)))
    assert scene.water is not None
    rays = scene.rays(np.array([scene.speed / scene.size]), tolerance(None, 1e-8) / 100, _FAINT)
    limits = rays.limits._replace(
        box=as_leaf([(-reach, reach), (-np.inf, np.inf)]),
        length=as_leaf(min(_LONGEST_PATH * reach, _MAX_DEPTHS * scene.water.depth)),
        band=as_leaf(NO_GRAZING),
    )
    stride = as_leaf(min(rays.stride, reach / _MIN_CHORDS))
    rays = dataclasses.replace(rays, limits=limits, stride=stride)
    take_off = TakeOff(np.zeros(len(angles)), on_circle(angles), np.zeros((1, len(angles))))
    return next(shoot_fans(scene, rays, take_off, np.inf)).paths


class _Fans(Plan):
    rays: SourceRays
    take_off: TakeOff
    pattern: Complex[AnyArray, " rays"]
    times: Float[AnyArray, " times"]
    tries: int = eqx.field(static=True)

    def __call__(self, y: Float[Array, " N"]) -> Result:
        """The rows of `trace_rays`. A ray that has ended is NaN."""
        problem, source = self.rays.problem, self.take_off.source
        launched = self.rays.launch(y, self.take_off, self.times.max())
        knots, failure = self.rays.follow(launched, self.tries)
        slot, ray = jnp.indices((len(self.times), len(source)), np.int32).reshape(2, -1)
        time = jnp.asarray(self.times)[slot]
        state, _, _, reached = launched.equations.at(knots, launched.own, ray, time)
        rows = rows_of(state, problem.dim)
        speed = launched.equations.medium.with_gradient(rows.position)[0]
        moving = [
            rows.position,
            rows.heading / speed[None],
            (speed * determinant(rows.spread))[None],
        ]
        moving = jnp.where(reached[None], jnp.concatenate(moving), np.nan)
        amplitude = strengths(problem, y)[source] * self.pattern
        first = [jnp.stack([amplitude.real, amplitude.imag, jnp.ones(len(source))])]
        first = jnp.concatenate([*first, positions(problem, y)[:, source], source[None]])
        return jnp.concatenate([moving, first[:, ray]]).T, failure | input_failures(problem, y)

    @property
    def cost(self) -> Cost:
        points = len(self.pattern) * (len(self.times) + self.tries)
        return Cost(in_precision(_BYTES_PER_POINT * points), len(self.pattern))
