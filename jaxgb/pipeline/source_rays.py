"""One source's rays at the points (θ, t) of its lattice, and the checks on that lattice."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..beams.sources import FADE_POWER, UNRESOLVED, LatticePoints, SourceModel
from ..launch.point import Layout, Nodes, SourceRays
from ..model.failures import Failure
from ..numerics.matrices import AnyArray, dot, namespace, total
from ..numerics.special import smooth_step
from ..rays.adaptive_steps import Trajectory
from ..rays.echoes import FreePassage, Passage
from ..rays.equations import rows_of, state_size
from ..rays.runge_kutta import flow_bytes
from ..rays.sampling import TracedRays
from ..runtime import jets
from ..runtime.engines import Engine, take
from ..runtime.pytrees import Module
from ..scene.sources import Scene, Sources
from ..summation.regions import Regions
from .checks import SENTINEL_EXCESS
from .plan import any_failure

T = TypeVar("T")

# Rays that are given up fade over this last fraction of their time.
_FADING_FRACTION = 0.15
# XLA keeps about this many bytes for each number of a trajectory: its own, and part of a copy.
_TRAJECTORY_BYTES = 11
# The same for each row of the state at a lattice's point.
_SAMPLE_BYTES = 32
# The host takes so many points at once through all the stages, which keeps them in a CPU's cache.
_PART = 16384


def lattice_error(spacing: AnyArray) -> AnyArray:
    """That of a lattice whose `spacing` is in widths, whether by aliasing or by fading."""
    xp = namespace(spacing)
    aliasing = 2 * xp.exp(-2 * np.pi**2 / spacing**2)
    return xp.minimum(aliasing + (spacing / UNRESOLVED) ** FADE_POWER, 1)


class SourceSamples(NamedTuple):
    """Some of a lattice's points.

    Attributes:
        height: The size of each point's `pattern`, faded where rays are given up.
        blur: The time over which a bounce is spread there.
    """

    source: Sources
    points: LatticePoints
    gradient: Float[Array, "n points"]
    height: Float[AnyArray, " points"]
    blur: Float[AnyArray, " points"]
    passage: Passage | FreePassage


class _Coverage(NamedTuple):
    """The energy that some points bring to the regions: in all, and what of it is aliased."""

    failure: Int[AnyArray, ""]
    energy: Float[AnyArray, ""]
    aliased: Float[AnyArray, ""]
    largest_measure: Float[AnyArray, ""]


class SourceLattice(Module):
    """Every array of `layouts` has the sources on a first axis.

    Attributes:
        regions: The boxes in which the result is wanted.
        cutoff: The log height below which a Gaussian is left out.
        until: The time at which the rays that are still near are given up.
        max_aliased: The fraction of the energy that the lattice may get wrong.
    """

    rays: SourceRays
    model: SourceModel
    regions: Regions
    layouts: Layout
    cutoff: Float[AnyArray, ""]
    until: Float[AnyArray, ""]
    max_aliased: Float[AnyArray, ""]
    max_attempts: int = eqx.field(static=True)
    max_touches: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The points of one source."""
        return self.layouts.nodes.ray.shape[1]

    @property
    def memory(self) -> float:
        """What the rays of one source need in float64."""
        count, n = self.layouts.step.shape[1], len(self.rays.hull)
        rows = state_size(n, frame=True) + len(self.rays.loss_frequencies)
        stored = (rows + 3 + 6 * bool(self.max_touches)) * self.max_attempts * count
        # The steps' memory is free again when the points' states are found.
        stepping = flow_bytes(rows, max(count, self.size))
        return _TRAJECTORY_BYTES * stored + max(stepping, _SAMPLE_BYTES * rows * self.size)

    def with_losses_at(self, frequencies: Float[np.ndarray, " frequencies"]) -> "SourceLattice":
        rays = dataclasses.replace(self.rays, loss_frequencies=frequencies)
        model = dataclasses.replace(self.model, loss_frequencies=frequencies)
        return dataclasses.replace(self, rays=rays, model=model)

    def sample(
        self, engine: Engine, scene: Scene, layout: Layout, work: Callable[[SourceSamples], T]
    ) -> tuple[list[T], Int[AnyArray, ""]]:
        """Launch and step one source's rays, and do the `work` on each part of its lattice.

        Also the failures of the rays and of the lattice.
        """
        xp = namespace(layout.step)
        end_time = xp.minimum(layout.end_time, self.until)
        equations, rays = self.rays.launch(engine, scene, layout.take_off, end_time)
        trajectory, failure = self.rays.follow(engine, equations, rays, self.max_attempts)
        traced = TracedRays.of(
            engine, equations, rays.parameters, trajectory, max_touches=self.max_touches
        )
        source = scene.sources.take(layout.take_off.source[0])

        def on_part(nodes: Nodes) -> tuple[T, _Coverage]:
            samples = self._samples(engine, traced, source, layout._replace(nodes=nodes))
            return work(samples), self._coverage(nodes, jets.detached(samples))

        nodes = layout.nodes
        if engine.is_on_host:
            # The padding comes last, and only static sizes need it.
            nodes = take(nodes, slice(max(np.count_nonzero(nodes.duration), 1)))
        results, coverages = zip(*engine.in_parts(on_part, nodes, _PART), strict=True)
        coverage = _Coverage(*map(xp.stack, zip(*coverages, strict=True)))
        # In a shadow, the error is weighed against one Gaussian that does arrive.
        energy = coverage.energy.sum() + coverage.largest_measure.max()
        failure |= Failure.LATTICE.unless(coverage.aliased.sum() <= self.max_aliased * energy)
        failure |= Failure.STEPS.unless(traced.touches <= self.max_touches)
        failure |= self._strays(engine, layout, jets.detached(trajectory))
        return list(results), failure | any_failure(coverage.failure)

    def _samples(
        self, engine: Engine, traced: TracedRays, source: Sources, layout: Layout
    ) -> SourceSamples:
        ray, time, duration, weight, _ = layout.nodes
        blur = namespace(time).where(weight > 0, duration, 1)
        samples = traced.sample(engine, ray, time, blur=blur)
        fade = smooth_step((1 - time / self.until) / _FADING_FRACTION)
        fade = fade * samples.reached * (weight > 0)
        points = LatticePoints(
            state=samples.state,
            turned=samples.turned,
            gauge=take(traced.parameters.gauge, ray),
            speed=samples.speed,
            time=time,
            measure=layout.measure[ray] * weight * fade,
            angular_step=layout.step[ray],
            pattern=layout.pattern[ray],
            cosine=layout.take_off.direction[0][ray],
            squared_offset=total(layout.take_off.offset**2)[ray],
        )
        height = layout.height[ray] * fade
        return SourceSamples(source, points, samples.gradient, height, blur, samples.passage)

    def _coverage(self, nodes: Nodes, samples: SourceSamples) -> _Coverage:
        """Whether the points at the lattice's edge stayed away, and the rays were close enough."""
        points, rows = samples.points, rows_of(samples.points.state, len(self.rays.hull))
        xp = namespace(points.time)
        distances = self.regions.least_squared_gap(rows.position, self.model.narrowness(points))
        energy = samples.height**2 * samples.passage.energy
        energy *= xp.exp(-self.model.omegas[0] * distances)
        threshold = xp.exp(2 * (self.cutoff + SENTINEL_EXCESS))
        failure = Failure.REACH.unless(~nodes.edge | (energy <= threshold))
        energy *= points.measure
        return _Coverage(
            failure=failure | Failure.MATERIAL.unless(rows.loss >= 0),
            energy=energy.sum(),
            aliased=(energy * lattice_error(self.model.spacing(points, rows)) ** 2).sum(),
            largest_measure=points.measure.max(),
        )

    def _strays(self, engine: Engine, layout: Layout, trajectory: Trajectory) -> Int[AnyArray, ""]:
        """Whether no step's chord crosses a region at a time when its ray has no points."""
        xp, time, n = namespace(trajectory.time), trajectory.time, len(self.rays.hull)
        height = trajectory.strength[:-1] * layout.height[None]
        has_no_points = (time[1:] < layout.span[:1]) | (time[:-1] > layout.span[1:])
        is_missed = has_no_points & (height > xp.exp(self.cutoff + SENTINEL_EXCESS))
        is_missed = (is_missed & (time[1:] != time[:-1])).ravel()
        steps = np.flatnonzero(is_missed) if engine.is_on_host else slice(None)
        q, ray = trajectory.state[:n], xp.tile(xp.arange(time.shape[1]), len(time) - 1)[steps]
        start, end = (part.reshape(n, -1)[:, steps] for part in (q[:, :-1], q[:, 1:]))
        chord, squared_length = end - start, total((end - start) ** 2) + xp.finfo(q.dtype).tiny
        # A region is taken to be at least a cell of rays across.
        cell = xp.sqrt(total((start - q[:, 0, ray]) ** 2)) * layout.step[ray] / 2

        def crosses(region: tuple[AnyArray, AnyArray]) -> Bool[AnyArray, ""]:
            center, half = (part[:, None] for part in region)
            along = xp.clip(dot(center - start, chord) / squared_length, 0, 1)
            is_inside = (abs(start + along[None] * chord - center) <= half + cell[None]).all(0)
            return (is_inside & is_missed[steps]).any()

        regions = self.regions.center.T, self.regions.half.T
        return Failure.REACH.unless(~engine.each(crosses, regions))
