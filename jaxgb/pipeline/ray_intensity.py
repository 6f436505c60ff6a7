"""The incoherent intensity in a sea that is very many wavelengths long, from the flux of its rays.

Each ray carries the energy of its cell dθ. Where it crosses a receiver's range, that is spread over
depth by a kernel K of unit mass, which is as wide as the cell and is mirrored in the boundaries:

    |u|² = Σ |a|²·c·|R|²·exp(−2ω·loss)·K(z − z_ray)·dθ/|e₁|.

That is the limit of the Gaussians' sum as they narrow, and its cost does not grow with ω.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..model.failures import Failure
from ..model.problem import ProblemSnapshot
from ..numerics.loops import in_blocks
from ..numerics.matrices import AnyArray, greatest, namespace, square
from ..rays.equations import Equations
from ..rays.marching.course import Bounds, Course, Departure, Gates, Marchers, Status, depart
from ..rays.marching.follow import BYTES_PER_RAY, HostMarch, legs
from ..runtime import jets
from ..runtime.checks import real_dtype
from ..runtime.engines import Engine, HostEngine, assign, stage
from ..runtime.memory import in_precision
from ..runtime.programs import COLD, HOT
from ..scene.geometry import Geometry, geometry_of
from ..scene.medium import Medium
from ..scene.sources import Scene, Sources, scene_at
from .plan import Cost, Result, StagedPlan, any_failure

# The kernel's radius is this many cells, which leaves a ripple of a percent,
_RADIUS_CELLS = 2.5
# and at least this many wavelengths, which no caustic is narrower than.
_RADIUS_WAVELENGTHS = 2.0
# A point on a source gets the value at this fraction of the way to the nearest gate.
_ON_SOURCE = 0.01
# Gates in one call from the host.
_BLOCK = 8
# Rays that come back to a gate, where the plan has no room for them, may carry this much energy.
MAX_RETURNED = 1e-3


class Bundle(NamedTuple):
    """Some rays of one source. `weight` is |pattern|², or 0 for padding, and `cell` is dθ."""

    source: Int[AnyArray, ""]
    direction: Float[AnyArray, "2 rays"]
    cell: Float[AnyArray, " rays"]
    weight: Float[AnyArray, " rays"]


class Passes(NamedTuple):
    """Rays at the gates. The first axis is for the way out, and if there is room, the way back.

    Attributes:
        cosine: e₁.
        gain: The product of the reflection coefficients. It is 0 where no ray passed.
        loss: ∫attenuation dt at each node, or if that is uniform, the time.
    """

    depth: Float[AnyArray, "ways rays gates"]
    cosine: Float[AnyArray, "ways rays gates"]
    speed: Float[AnyArray, "ways rays gates"]
    time: Float[AnyArray, "ways rays gates"]
    gain: Any
    loss: list[Float[AnyArray, "ways rays gates"]]

    @classmethod
    def of(cls, rays: Marchers) -> "Passes":
        """From rays with their legs on a first axis. Only that and the rays' axis are left."""
        motion = rays.motion
        loss = [each[:, k] for each in motion.loss for k in range(each.shape[1])] or [rays.time]
        return cls(
            motion.position[1][:, 0],
            motion.heading[0][:, 0],
            rays.speed,
            rays.time,
            rays.gain,
            loss,
        )


class RayIntensity(StagedPlan):
    """
    Attributes:
        ranges: The gates'.
        depths: Those of the receivers on each gate, padded.
        places: Each result's index in the flat `depths`.
        receivers: The results' own positions. One by a source's axis is read at a gate beside it.
        basis: That of `loss_nodes`.
        ways: 2 if rays come back to the gates.
    """

    problem: ProblemSnapshot
    bounds: Bounds
    bundles: Bundle
    gates: Gates
    ranges: Float[AnyArray, " gates"]
    depths: Float[AnyArray, "depths gates"]
    places: Int[AnyArray, " results"]
    receivers: Float[AnyArray, "2 results"]
    omegas: Float[AnyArray, " frequencies"]
    loss_frequencies: Float[AnyArray, " nodes"]
    basis: Float[AnyArray, "frequencies nodes"]
    ways: int = eqx.field(static=True)
    max_legs: int = eqx.field(static=True)

    def course(self, medium: Medium) -> Course:
        frequencies = None if medium.has_uniform_loss else self.loss_frequencies
        return Course(Equations(medium, 2, False, frequencies), self.gates, self.bounds)

    def evaluate(self, y: Any, engine: Engine) -> Result:
        scene, geometry = engine.run(scene_at, self.problem, y), geometry_of(self.problem)

        def of_bundle(bundle: Bundle) -> Result:
            passes, failure = self.passes(engine, scene, bundle)
            source = scene.sources.take(bundle.source)
            shared = geometry, scene.medium, source, (self.omegas, self.basis), bundle
            sums = engine.map(_on_gates, shared, (self.ranges, self.depths, passes))
            shared = geometry, scene.medium, source, self.ranges, self.places, self.receivers
            return engine.run(_at_receivers, *shared, sums), failure

        zero = jax.ShapeDtypeStruct((len(self.omegas), len(self.places)), real_dtype())
        intensity, failures = engine.add_up(of_bundle, self.bundles, zero)
        return intensity, scene.failure | any_failure(failures)

    def passes(self, engine: Engine, scene: Scene, bundle: Bundle) -> tuple[Passes, Any]:
        """Also the failures."""
        xp, course = namespace(bundle.cell), self.course(scene.medium)
        origin = scene.sources.position[:, bundle.source + xp.zeros(bundle.cell.shape, np.int32)]
        end_time = xp.where(bundle.weight > 0, np.inf, 0 * bundle.cell)
        departure, shape = (
            Departure(origin, bundle.direction, end_time),
            (2, len(end_time), len(self.ranges)),
        )

        def slots(ray: AnyArray, rays: Marchers) -> tuple:
            """Where each leg's end goes in the table."""
            q, e, start = jets.detached((rays.motion.position, rays.motion.heading, rays.origin))
            comes_back = ((q[0] - start[0]) * e[0] < 0)[:, 0].astype(np.int32)
            return comes_back, xp.broadcast_to(ray, rays.gate.shape), rays.gate

        if isinstance(engine, HostEngine):
            march, table = HostMarch(engine, course, departure), None
            for running, rays in march.rounds():
                values, is_at_gate = Passes.of(rays), rays.status == Status.AT_GATE
                table = table or jax.tree.map(lambda a: np.zeros(shape, a.dtype), values)
                index = tuple(each[is_at_gate] for each in slots(running, rays))
                assign(table, index, jax.tree.map(lambda a: a[is_at_gate], values))  # noqa: B023
            last = march.rays
            failure = Failure.STEPS.unless(march.legs_taken < self.max_legs)
        else:
            last, rays = legs(course, depart(course, departure), self.max_legs)
            way, ray, gate = slots(jnp.arange(shape[1]), rays)
            index = jnp.where(rays.status == Status.AT_GATE, way, len(shape)), ray, gate
            table = jax.tree.map(
                lambda a: jnp.zeros(shape, a.dtype).at[index].set(a, mode="drop"), Passes.of(rays)
            )
            failure = Failure.STEPS.unless(~last.is_running)
        assert table is not None
        failure |= Failure.SPEED.unless(last.status != Status.LOST)
        failure |= Failure.MATERIAL.unless(xp.stack(jets.detached(table.loss)) >= 0)
        if self.ways == 1:
            returned = square(jets.detached(table.gain)[1]).mean(0)
            failure |= Failure.REACH.unless(returned <= MAX_RETURNED)
        return jax.tree.map(lambda a: a[: self.ways], table), failure

    @property
    def cost(self) -> Cost:
        rays, gates = self.bundles.cell.shape[1], len(self.ranges)
        tables = 8 * (6 + len(self.loss_frequencies)) * 2 * rays * gates
        terms = 8 * self.ways * rays * _BLOCK * len(self.depths)
        results = 8 * len(self.omegas) * (self.depths.size + 2 * len(self.places))
        memory = BYTES_PER_RAY * rays * self.max_legs + tables + terms + results
        return Cost(in_precision(memory), self.bundles.cell.size)


@stage("Compiling the sum", HOT, block=_BLOCK)
def _on_gates(
    geometry: Geometry,
    medium: Medium,
    source: Sources,
    spectrum: tuple[Array, Array],
    bundle: Bundle,
    items: tuple[Array, Array, Passes],
) -> Float[Array, "frequencies depths gates"]:
    """The `items` are the gates' ranges, their receivers' depths, and the rays there."""
    omegas, basis = spectrum

    def on_gate(item: tuple[Array, Array, Passes]) -> Float[Array, "frequencies depths"]:
        r, depths, passes = item
        walls = [each.depths(r[None])[0] for each in medium.boundaries]
        # The two meet at a shore.
        water = abs(walls[1] - walls[0])
        passed = (square(passes.gain) > 0) & (water > 0)
        speed, cosine = (jnp.where(passed, each, 1) for each in (passes.speed, abs(passes.cosine)))
        radius = _RADIUS_CELLS * bundle.cell[None] * speed * passes.time / cosine
        radius = greatest([radius, _RADIUS_WAVELENGTHS * 2 * np.pi * speed / omegas.max()])
        # Within half the depth, only the image in the nearer boundary reaches the water.
        radius = jnp.where(passed & (2 * radius > water), water / 2, radius)
        is_first_nearer = abs(passes.depth - walls[0]) < abs(passes.depth - walls[1])
        image = 2 * jnp.where(is_first_nearer, *walls) - passes.depth

        ray = bundle.direction[0], r + 0 * bundle.cell, 1 + 0 * bundle.cell, 1e-9 * abs(r)
        flux = square(geometry.ray_amplitude(source.speed, *ray)) * bundle.weight * bundle.cell
        flux = jnp.where(passed, flux[None] * square(passes.gain) * speed / (cosine * radius), 0)
        loss = jnp.stack(passes.loss).reshape(len(passes.loss), -1)
        if medium.has_uniform_loss:
            loss = loss * medium.losses(jnp.zeros((2, 1)), omegas[:1])
        weights = flux.reshape(1, -1) * jnp.exp(-2 * (omegas[:, None] * basis) @ loss)
        kernels = (
            _kernel((depths[:, None] - z.reshape(1, -1)) / radius.reshape(1, -1))
            for z in (passes.depth, image)
        )
        sums = jnp.sum(weights[:, None] * sum(kernels)[None], -1)  # pyright: ignore
        return sums * omegas[:, None] ** (2 * geometry.frequency_power)

    return in_blocks(jax.checkpoint(jax.vmap(on_gate, -1, -1)), items, _BLOCK)


def _kernel(u: Array) -> Array:
    """Of unit mass on |u| < 1, with two continuous derivatives."""
    return 35 / 32 * jnp.where(u * u < 1, 1 - u * u, 0) ** 3


@stage("Compiling the sum", COLD)
def _at_receivers(
    geometry: Geometry,
    medium: Medium,
    source: Sources,
    ranges: Array,
    places: Array,
    receivers: Array,
    sums: Array,
) -> Float[Array, "frequencies results"]:
    """A receiver that is read beside its own range is corrected as the free field would be."""
    gates, rise = ranges[places % len(ranges)], receivers[1] - source.position[1]
    read, own = ((r - source.position[0]) ** 2 + rise**2 for r in (gates, receivers[0]))
    nearer = read / greatest([own, (_ON_SOURCE * (gates - receivers[0])) ** 2])
    factor = square(source.strength) * nearer ** (geometry.tube_dimensions / 2)
    factor *= medium.is_wet(receivers)
    return sums.reshape(len(sums), -1)[:, places] * factor[None]
