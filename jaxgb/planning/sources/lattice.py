"""The points (θ, t) on a source's rays that its field is summed over, and the checks on them."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...model.failures import Failure
from ...numerics.matrices import AnyArray, dot, square, total
from ...numerics.special import smooth_step
from ...rays.echoes import Passage
from ...rays.flow import flow_bytes, state_size
from ...rays.medium import Medium
from ...rays.paths import Knots
from ...rays.point import Rows, SourceRays, TakeOff, positions, rows_of
from ...rays.reading import read
from ..checks import SENTINEL_EXCESS
from ..regions import Regions
from .widths import Widths

# A ray whose neighbours are this many widths away would only alias, and is faded out.
UNRESOLVED = 4.0
# Rays that are given up fade over this last share of their time.
_FADING_SHARE = 0.15


def aliasing(step: AnyArray, xp: Any) -> AnyArray:
    """The error of a lattice whose `step` is in widths, whether by aliasing or by fading."""
    return xp.minimum(2 * xp.exp(-2 * np.pi**2 / step**2) + (step / UNRESOLVED) ** 12, 1)


class Layout(NamedTuple):
    """One source's rays, and the points on them. A point with no `duration` is padding.

    Attributes:
        measure: That of each ray's cell, in θ and in σ.
        height: The size of its `pattern`, over the largest.
        step: The cell's width in θ.
        span: The times between which a ray has points.
        edge: Whether a point is next to those that were left out.
    """

    take_off: TakeOff
    measure: Float[AnyArray, " rays"]
    pattern: Complex[AnyArray, " rays"]
    height: Float[AnyArray, " rays"]
    step: Float[AnyArray, " rays"]
    span: Float[AnyArray, "2 rays"]
    ray: Int[AnyArray, " points"]
    time: Float[AnyArray, " points"]
    duration: Float[AnyArray, " points"]
    edge: Bool[AnyArray, " points"]


class Points(NamedTuple):
    """A source's rays at the points of its lattice.

    Attributes:
        origin: The source's position.
        measure: dθ·dt, faded where rays are given up or too far apart.
        pattern: The source's, for each point's ray.
        turned: The continuous argument of det(ξ + i·gauge·η).
    """

    origin: Float[Array, " n"]
    medium: Medium
    rows: Rows
    speed: Float[Array, " points"]
    gradient: Float[Array, "n points"]
    measure: Float[Array, " points"]
    pattern: Complex[Array, " points"]
    height: Float[Array, " points"]
    turned: Float[Array, " points"]
    gauge: Float[Array, ""]
    passage: Passage | None


class SourceLattice(eqx.Module):
    """Every array of `layouts` has the sources on a first axis.

    Attributes:
        omegas: The lowest angular frequency, which reaches furthest, and the highest.
        cutoff: The log height below which a Gaussian is left out.
        until: The time at which the rays that are still near are given up.
        most_aliased: The share of the energy that the lattice may get wrong.
    """

    rays: SourceRays
    widths: Widths
    regions: Regions
    layouts: Layout
    omegas: Float[AnyArray, "2"]
    cutoff: Float[AnyArray, ""]
    until: Float[AnyArray, ""]
    most_aliased: Float[AnyArray, ""]
    tries: int = eqx.field(static=True)
    touches: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The points of one source."""
        return self.layouts.ray.shape[1]

    @property
    def memory(self) -> float:
        """What the rays of one source need in float64."""
        count, n = self.layouts.step.shape[1], self.rays.problem.dim
        rows = state_size(n, frame=True) + len(self.rays.nodes)
        knots = 11 * (rows + 3 + 6 * bool(self.touches)) * self.tries * count
        # The steps' memory is free again when the points' states are found.
        return knots + max(flow_bytes(rows, max(count, self.size)), 32 * rows * self.size)

    def with_losses_at(self, nodes: Float[np.ndarray, " nodes"]) -> "SourceLattice":
        return dataclasses.replace(self, rays=dataclasses.replace(self.rays, nodes=nodes))

    def points(self, y: Float[Array, " N"], layout: Layout) -> tuple[Points, Int[Array, ""]]:
        """The points of one source, and the failures of its rays and of its lattice."""
        launched, problem = self.rays.launch(y, layout.take_off, self.until), self.rays.problem
        knots, failure = self.rays.follow(launched, self.tries)
        equations, _, own, gauge = launched
        ray, time = layout.ray, layout.time
        blur = jnp.where(layout.duration > 0, layout.duration, 1)
        found = read(equations, knots, own, ray, time, blur, self.touches)
        rows = rows_of(found.state, problem.dim)
        rows = rows._replace(loss=self.rays.loss(rows, time))
        speed, gradient = equations.medium.with_gradient(rows.position)
        step = layout.step[ray] * jnp.sqrt(self.omegas[1]) * self.widths.stretch(time, speed, rows)
        # Far past the fade, its derivative would be zero times infinity.
        resolved = jnp.exp(-((jnp.minimum(step / UNRESOLVED, 2)) ** 12))
        kept = smooth_step((1 - time / self.until) / _FADING_SHARE) * found.reached
        kept *= layout.duration > 0
        measure, height = layout.measure[ray] * layout.duration * kept, layout.height[ray] * kept
        given = layout.pattern[ray], height, found.turned, gauge, found.passage
        origin = positions(problem, y)[:, layout.take_off.source[0]]
        points = Points(origin, equations.medium, rows, speed, gradient, measure * resolved, *given)
        failure |= Failure.STEPS.unless(found.touches <= self.touches)
        failure |= Failure.MATERIAL.unless(rows.loss >= 0)
        failure |= self._strays(layout, jax.lax.stop_gradient(knots))
        energy = height**2 * (1 if found.passage is None else found.passage.energy)
        given = jax.lax.stop_gradient((rows.position, speed, energy, measure, step))
        return points, failure | self._coverage(layout, *given)

    def _level(self, gaps: Array, speed: Array, time: Array) -> Array:
        """The log of a Gaussian's height, at the least of some `gaps` on the second axis."""
        variance = speed[None] ** 2 * self.widths.durations(time) / self.omegas[0]
        return -total(jnp.maximum(gaps, 0) ** 2 / variance[:, None]).min(0) / 2

    def _coverage(
        self, layout: Layout, q: Array, speed: Array, energy: Array, measure: Array, step: Array
    ) -> Int[Array, ""]:
        """Whether the points at the lattice's edge stayed away, and the rays were close enough."""
        gaps = abs(q[:, None] - self.regions.center[..., None]) - self.regions.half[..., None]
        heard = energy * jnp.exp(2 * self._level(gaps, speed, layout.time))
        failure = Failure.REACH.unless(
            ~layout.edge | (heard <= jnp.exp(2 * (self.cutoff + SENTINEL_EXCESS)))
        )
        wrong = jnp.sum(heard * measure * aliasing(step, jnp) ** 2)
        # In a shadow, the error is weighed against one Gaussian that does arrive.
        whole = jnp.sum(heard * measure) + measure.max()
        return failure | Failure.LATTICE.unless(wrong <= self.most_aliased * whole)

    def _strays(self, layout: Layout, knots: Knots) -> Int[Array, ""]:
        """Whether no chord between two knots crosses a region, at a time that has no points."""
        q = knots.state[:, : self.rays.problem.dim].swapaxes(0, 1)
        start, chord = q[:, :-1], jnp.diff(q, axis=1)
        missed = (knots.time[1:] < layout.span[:1]) | (knots.time[:-1] > layout.span[1:])
        missed &= knots.strength[:-1] * layout.height[None] > jnp.exp(self.cutoff + SENTINEL_EXCESS)
        tiny = jnp.finfo(q.dtype).tiny

        def crosses(region: tuple[Array, Array]) -> Array:
            center, half = (part[:, None, None] for part in region)
            share = jnp.clip(dot(center - start, chord) / (square(chord).sum(0) + tiny), 0, 1)
            # A region is taken to be at least a cell of rays across.
            cell = jnp.sqrt(square(start - q[:, :1]).sum(0)) * layout.step[None] / 2
            inside = (abs(start + share[None] * chord - center) <= half + cell[None]).all(0)
            return (inside & missed & (square(chord).sum(0) > 0)).any()

        return Failure.REACH.unless(
            ~jax.lax.map(crosses, (self.regions.center.T, self.regions.half.T))
        )
