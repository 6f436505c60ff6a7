"""Trace one source's rays, read them at the points of its lattice, and check that lattice.

The lattice is a set of points (θ, t) in take-off direction and travel time, each of which carries
one Gaussian. It was laid out from the rays at a few values of y, and only where those reach a
region, which is a box round a window or round the receivers. So `SourceLattice.sample` checks at
every y that the rays are still close enough together, and that nothing that was left out now
reaches a region.

An `Engine` runs stages, the functions marked `@stage`, inline or one by one on the host
(`runtime.engines`). `jets.detached` drops a value's derivatives in y.
"""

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
from ..runtime.engines import Engine
from ..runtime.indexing import take
from ..runtime.pytrees import Module
from ..scene.sources import Scene, Sources
from ..summation.regions import Regions
from .checks import SENTINEL_EXCESS
from .plan import any_failure

T = TypeVar("T")

# Rays that are given up fade over this last fraction of their time, so that they end smoothly.
_FADING_FRACTION = 0.15
# The host takes this many points at once through all the stages, which keeps them in a CPU's cache.
_POINTS_PER_PART = 16384

# XLA keeps about this many bytes for each number of a trajectory: its own, and part of a copy.
_TRAJECTORY_BYTES = 11
# It keeps about this many for each row of the state at a point of the lattice.
_SAMPLE_BYTES = 32
# Besides the state, a `Trajectory` stores the time, the angle turned and the strength at each step.
_NUMBERS_PER_STEP = 3
# In a medium with boundaries, it stores about this many more for the step's touch.
_NUMBERS_PER_TOUCH = 6


def lattice_error(spacing: AnyArray) -> AnyArray:
    """Return the relative error of a lattice whose `spacing` is so many widths of its Gaussians.

    It is the aliasing, plus what is lost by fading out the rays that are too far apart.
    """
    xp = namespace(spacing)
    aliasing = 2 * xp.exp(-2 * np.pi**2 / spacing**2)
    fading = (spacing / UNRESOLVED) ** FADE_POWER
    return xp.minimum(aliasing + fading, 1)


class SourceSamples(NamedTuple):
    """Some of a lattice's points, at one y.

    Attributes:
        source: The source of their rays.
        points: The rays at those points.
        gradient: ∇c at each point.
        height: The relative modulus of the source's pattern, faded where rays are given up.
        blur: The time over which a bounce is spread there.
        passage: What each point's ray has met at the boundaries.
    """

    source: Sources
    points: LatticePoints
    gradient: Float[Array, "n points"]
    height: Float[AnyArray, " points"]
    blur: Float[AnyArray, " points"]
    passage: Passage | FreePassage


class _Coverage(NamedTuple):
    """How well some of the lattice's points cover the regions.

    Attributes:
        failure: The flags for an edge of the lattice that reaches a region, or a negative loss.
        energy: The energy that the points bring to the regions.
        aliased_energy: The part of it that is aliased or faded out.
        max_measure: The maximum dθ·dt of any point.
    """

    failure: Int[AnyArray, ""]
    energy: Float[AnyArray, ""]
    aliased_energy: Float[AnyArray, ""]
    max_measure: Float[AnyArray, ""]


class SourceLattice(Module):
    """The lattices of all the sources, and the limits against which they are checked.

    Attributes:
        rays: How the rays start and stop.
        model: The formulas by which they become Gaussians.
        regions: The boxes in which the result is needed.
        layouts: The rays and their points. Every array has the sources on a first axis.
        cutoff: The log of the height below which a Gaussian is left out.
        until: The time at which the rays that are still near are given up.
        max_aliased: The fraction of the energy that the lattice may get wrong.
        max_attempts: The maximum number of step attempts on one ray.
        max_touches: The maximum number of times that one ray may touch a boundary.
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
        """The number of points of one source."""
        return self.layouts.nodes.ray.shape[1]

    @property
    def memory(self) -> float:
        """The bytes that the rays of one source need in float64."""
        ray_count = self.layouts.step.shape[1]
        dim = len(self.rays.hull)
        state_rows = state_size(dim, frame=True) + len(self.rays.loss_frequencies)
        touch_numbers = _NUMBERS_PER_TOUCH if self.max_touches else 0
        numbers_per_attempt = state_rows + _NUMBERS_PER_STEP + touch_numbers
        trajectory_bytes = _TRAJECTORY_BYTES * numbers_per_attempt * self.max_attempts * ray_count
        stepping_bytes = flow_bytes(state_rows, max(ray_count, self.size))
        sample_bytes = _SAMPLE_BYTES * state_rows * self.size
        # The steps' memory is free again by the time that the points' states are found.
        return trajectory_bytes + max(stepping_bytes, sample_bytes)

    def with_losses_at(self, frequencies: Float[np.ndarray, " frequencies"]) -> "SourceLattice":
        """Return the lattice with rays that integrate the attenuation at these frequencies."""
        rays = dataclasses.replace(self.rays, loss_frequencies=frequencies)
        model = dataclasses.replace(self.model, loss_frequencies=frequencies)
        return dataclasses.replace(self, rays=rays, model=model)

    def sample(
        self, engine: Engine, scene: Scene, layout: Layout, work: Callable[[SourceSamples], T]
    ) -> tuple[list[T], Int[AnyArray, ""]]:
        """Trace one source's rays, and call `work` on each part of its lattice.

        Args:
            engine: What runs the stages. The host cuts the lattice into parts, and the inline
                engine takes it whole.
            scene: The medium and the sources at one y.
            layout: One source's entry of `layouts`.
            work: A function of the rays at the points of one part.

        Returns:
            The result of `work` for each part, and the failures of the rays and of the lattice.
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
            used_count = max(np.count_nonzero(nodes.duration), 1)
            nodes = take(nodes, slice(used_count))
        parts = engine.in_parts(on_part, nodes, _POINTS_PER_PART)
        results, coverages = zip(*parts, strict=True)
        # Each field now has one entry for each part.
        coverage = _Coverage(*(xp.stack(values) for values in zip(*coverages, strict=True)))

        # In a shadow, the error is weighed against one Gaussian that does arrive.
        energy = coverage.energy.sum() + coverage.max_measure.max()
        is_resolved = coverage.aliased_energy.sum() <= self.max_aliased * energy
        failure |= Failure.LATTICE.unless(is_resolved)
        failure |= Failure.STEPS.unless(traced.touches <= self.max_touches)
        failure |= self._stray_ray_failure(engine, layout, jets.detached(trajectory))
        return list(results), failure | any_failure(coverage.failure)

    def _samples(
        self, engine: Engine, traced: TracedRays, source: Sources, layout: Layout
    ) -> SourceSamples:
        """Read the traced rays at the layout's nodes. Nodes of zero weight are padding."""
        nodes = layout.nodes
        ray = nodes.ray
        blur = namespace(nodes.time).where(nodes.weight > 0, nodes.duration, 1)
        samples = traced.sample(engine, ray, nodes.time, blur=blur)
        fade = smooth_step((1 - nodes.time / self.until) / _FADING_FRACTION)
        fade = fade * samples.reached * (nodes.weight > 0)
        points = LatticePoints(
            state=samples.state,
            turned=samples.turned,
            gauge=take(traced.parameters.gauge, ray),
            speed=samples.speed,
            time=nodes.time,
            measure=layout.measure[ray] * nodes.weight * fade,
            angular_step=layout.step[ray],
            pattern=layout.pattern[ray],
            cosine=layout.take_off.direction[0][ray],
            squared_offset=total(layout.take_off.offset**2)[ray],
        )
        return SourceSamples(
            source=source,
            points=points,
            gradient=samples.gradient,
            height=layout.height[ray] * fade,
            blur=blur,
            passage=samples.passage,
        )

    def _coverage(self, nodes: Nodes, samples: SourceSamples) -> _Coverage:
        """Measure the energy that these points bring to the regions, and check the edge points."""
        points = samples.points
        rows = rows_of(points.state, len(self.rays.hull))
        xp = namespace(points.time)
        # At the displacement d, a Gaussian's energy has fallen by exp(−ω·d·βd).
        gaps = self.regions.min_squared_gap(rows.position, self.model.narrowness(points))
        energy = samples.height**2 * samples.passage.energy
        energy *= xp.exp(-self.model.omegas[0] * gaps)

        # If a point on the lattice's edge reaches a region, so may those that were left out.
        max_edge_energy = xp.exp(2 * (self.cutoff + SENTINEL_EXCESS))
        failure = Failure.REACH.unless(~nodes.edge | (energy <= max_edge_energy))

        energy *= points.measure
        return _Coverage(
            failure=failure | Failure.MATERIAL.unless(rows.loss >= 0),
            energy=energy.sum(),
            aliased_energy=(energy * lattice_error(self.model.spacing(points, rows)) ** 2).sum(),
            max_measure=points.measure.max(),
        )

    def _stray_ray_failure(
        self, engine: Engine, layout: Layout, trajectory: Trajectory
    ) -> Int[AnyArray, ""]:
        """Return `Failure.REACH` if a ray crosses a region at a time when it has no points.

        Each step of a ray is taken to be its straight chord.
        """
        time = trajectory.time
        xp = namespace(time)
        dim = len(self.rays.hull)

        # A step is uncovered if it lies outside its ray's span of points, is strong enough to
        # matter, and takes some time, which a rejected attempt does not.
        height = trajectory.strength[:-1] * layout.height[None]
        has_no_points = (time[1:] < layout.span[:1]) | (time[:-1] > layout.span[1:])
        is_uncovered = has_no_points & (height > xp.exp(self.cutoff + SENTINEL_EXCESS))
        is_uncovered = (is_uncovered & (time[1:] != time[:-1])).ravel()
        # The host needs no static sizes, so it tests only those steps.
        steps = np.flatnonzero(is_uncovered) if engine.is_on_host else slice(None)

        position = trajectory.state[:dim]
        ray_of_step = xp.tile(xp.arange(time.shape[1]), len(time) - 1)[steps]
        start, end = (
            ends.reshape(dim, -1)[:, steps] for ends in (position[:, :-1], position[:, 1:])
        )
        chord = end - start
        squared_length = total((end - start) ** 2) + xp.finfo(position.dtype).tiny
        # A region is widened to at least a cell of rays, so that it cannot lie between two of them.
        distance_from_source = xp.sqrt(total((start - position[:, 0, ray_of_step]) ** 2))
        half_cell = distance_from_source * layout.step[ray_of_step] / 2

        def is_crossed(region: tuple[AnyArray, AnyArray]) -> Bool[AnyArray, ""]:
            center, half = (vector[:, None] for vector in region)
            # The point of each chord that is nearest to the region's centre.
            fraction = xp.clip(dot(center - start, chord) / squared_length, 0, 1)
            nearest = start + fraction[None] * chord
            is_inside = (abs(nearest - center) <= half + half_cell[None]).all(0)
            return (is_inside & is_uncovered[steps]).any()

        regions = (self.regions.center.T, self.regions.half.T)
        return Failure.REACH.unless(~engine.each(is_crossed, regions))
