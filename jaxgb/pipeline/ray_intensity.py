"""Find the incoherent intensity in a sea of very many wavelengths, from the flux of its rays.

Each ray carries the energy of its cell dθ. Where it crosses a receiver's range, that is spread over
depth by a kernel K of unit mass, which is as wide as the cell and is mirrored in the boundaries:

    |u|² = Σ |a|²·c·|R|²·exp(−2ω·loss)·K(z − z_ray)·dθ/|e₁|.

That is the limit of the Gaussians' sum as they narrow, and its cost does not grow with ω.

The plan `RayIntensity` takes one `Bundle` of rays at a time. It marches them through the gates,
which are the vertical lines on which receivers lie, and records their `Passes`. `_on_gates` then
takes the sum above, and `_at_receivers` reads the results from it.

A plan is a function of y with fixed array sizes (`plan`), and an `Engine` runs its separately
compiled stages (`runtime.engines`). `jets.detached` drops a value's derivatives in y.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..model.failures import Failure
from ..model.problem import ProblemSnapshot
from ..numerics.loops import in_blocks
from ..numerics.matrices import AnyArray, maximum, namespace, squared_modulus
from ..rays.equations import Equations
from ..rays.marching.course import Bounds, Course, Departure, Gates, Marchers, Status, depart
from ..rays.marching.follow import BYTES_PER_RAY, HostMarch, legs
from ..runtime import jets
from ..runtime.checks import real_dtype
from ..runtime.engines import Engine, HostEngine, stage
from ..runtime.indexing import assign
from ..runtime.memory import in_precision
from ..runtime.programs import COLD, HOT
from ..scene.geometry import Geometry, geometry_of
from ..scene.medium import Medium
from ..scene.sources import Scene, Sources, scene_at
from .plan import Cost, Result, StagedPlan, any_failure

# The kernel's radius is this many cells, which leaves a ripple of a percent.
_RADIUS_CELLS = 2.5
# The radius is at least this many wavelengths, since no caustic is narrower.
_MIN_RADIUS_WAVELENGTHS = 2.0
# The amplitude on the axis is kept finite by a blur of this fraction of the range, which is too
# small to matter anywhere else.
_BLUR_FRACTION = 1e-9
# The intensity is infinite on a source, so a point there gets the value at this fraction of the way
# to the nearest gate.
_ON_SOURCE_FRACTION = 0.01
# The number of gates in one call from the host.
_GATES_PER_BLOCK = 8
# Rays that come back to a gate, where the plan has no room for them, may carry this much energy.
MAX_RETURNED_ENERGY = 1e-3

# A ray can pass a gate on its way out, and on its way back.
_MAX_WAYS = 2
# The real numbers in one of the `Passes`, besides its losses. The complex gain counts as two.
_NUMBERS_PER_PASS = 6
_FLOAT64_BYTES = 8


class Bundle(NamedTuple):
    """Some rays of one source.

    Attributes:
        source: The source's index.
        direction: The direction in which each ray takes off.
        cell: Its cell dθ.
        weight: The squared modulus of the source's pattern, or 0 for padding.
    """

    source: Int[AnyArray, ""]
    direction: Float[AnyArray, "2 rays"]
    cell: Float[AnyArray, " rays"]
    weight: Float[AnyArray, " rays"]


class Passes(NamedTuple):
    """Rays at the gates. The first axis is for the way out, and if there is room, the way back.

    Attributes:
        depth: The depth at which the ray passes.
        cosine: The horizontal component e₁ of its heading.
        speed: The speed there.
        time: Its travel time.
        gain: The product of its reflection coefficients. It is 0 where no ray passed.
        loss: ∫attenuation dt at each loss frequency, or the time if the attenuation is uniform.
    """

    depth: Float[AnyArray, "ways rays gates"]
    cosine: Float[AnyArray, "ways rays gates"]
    speed: Float[AnyArray, "ways rays gates"]
    time: Float[AnyArray, "ways rays gates"]
    gain: Complex[AnyArray, "ways rays gates"]
    loss: list[Float[AnyArray, "ways rays gates"]]

    @classmethod
    def of(cls, rays: Marchers) -> "Passes":
        """Return these values at the end of every leg, in arrays of the shape (legs, rays)."""
        motion = rays.motion
        losses = [part[:, row] for part in motion.loss for row in range(part.shape[1])]
        return cls(
            depth=motion.position[1][:, 0],
            cosine=motion.heading[0][:, 0],
            speed=rays.speed,
            time=rays.time,
            gain=rays.gain,
            loss=losses or [rays.time],
        )


class RayIntensity(StagedPlan):
    """The plan for the incoherent intensity at points in a sea.

    Attributes:
        problem: The sea and its sources.
        bounds: How rays step, and where they stop.
        bundles: The rays of all the sources, with the bundles on a first axis.
        gates: The gates at which the rays pause.
        ranges: The range of each gate.
        depths: The depths of the receivers on each gate, padded.
        places: Each result's index in the flat `depths`.
        receivers: The results' true positions. One by a source's axis is read at a gate beside it.
        omegas: The angular frequencies.
        loss_frequencies: The frequencies at which the rays integrate the attenuation.
        basis: The weights that interpolate from those to the `omegas`.
        ways: 2 if rays may come back to the gates, and 1 otherwise.
        max_legs: The maximum number of legs in which a ray is marched.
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
        """Return the equations, the gates and the bounds for a march through this medium."""
        frequencies = None if medium.has_uniform_attenuation else self.loss_frequencies
        equations = Equations(medium, dim=2, has_frame=False, loss_frequencies=frequencies)
        return Course(equations, self.gates, self.bounds)

    def evaluate(self, y: Any, engine: Engine) -> Result:
        scene = engine.run(scene_at, self.problem, y)
        geometry = geometry_of(self.problem)

        def intensity_of(bundle: Bundle) -> Result:
            passes, failure = self._passes(engine, scene, bundle)
            source = scene.sources.take(bundle.source)
            shared = (geometry, scene.medium, source, (self.omegas, self.basis), bundle)
            sums = engine.map(_on_gates, shared, (self.ranges, self.depths, passes))
            shared = (geometry, scene.medium, source, self.ranges, self.places, self.receivers)
            return engine.run(_at_receivers, *shared, sums), failure

        result_shape = jax.ShapeDtypeStruct((len(self.omegas), len(self.places)), real_dtype())
        intensity, failures = engine.add_up(intensity_of, self.bundles, result_shape)
        return intensity, scene.failure | any_failure(failures)

    def _passes(self, engine: Engine, scene: Scene, bundle: Bundle) -> tuple[Passes, Any]:
        """March the bundle's rays, and return their passes through the gates, and the failures."""
        xp = namespace(bundle.cell)
        course = self.course(scene.medium)
        source_of_ray = bundle.source + xp.zeros(bundle.cell.shape, np.int32)
        origin = scene.sources.position[:, source_of_ray]
        # The rays of the padding end at once.
        end_time = xp.where(bundle.weight > 0, np.inf, 0 * bundle.cell)
        departure = Departure(origin, bundle.direction, end_time)
        table_shape = (_MAX_WAYS, len(end_time), len(self.ranges))

        if isinstance(engine, HostEngine):
            march = HostMarch(engine, course, departure)
            table = _tabulate_on_host(march, table_shape)
            final_rays = march.rays
            failure = Failure.STEPS.unless(march.legs_taken < self.max_legs)
        else:
            final_rays, leg_ends = legs(course, depart(course, departure), self.max_legs)
            table = _tabulate_inline(leg_ends, table_shape)
            failure = Failure.STEPS.unless(~final_rays.is_running)

        failure |= Failure.SPEED.unless(final_rays.status != Status.LOST)
        failure |= Failure.MATERIAL.unless(xp.stack(jets.detached(table.loss)) >= 0)
        if self.ways == 1:
            returned_energy = squared_modulus(jets.detached(table.gain)[1]).mean(0)
            failure |= Failure.REACH.unless(returned_energy <= MAX_RETURNED_ENERGY)
        return jax.tree.map(lambda array: array[: self.ways], table), failure

    @property
    def cost(self) -> Cost:
        ray_count = self.bundles.cell.shape[1]
        numbers_per_pass = _NUMBERS_PER_PASS + len(self.loss_frequencies)
        table_numbers = numbers_per_pass * _MAX_WAYS * ray_count * len(self.ranges)
        term_numbers = self.ways * ray_count * _GATES_PER_BLOCK * len(self.depths)
        result_numbers = len(self.omegas) * (self.depths.size + 2 * len(self.places))
        march_bytes = BYTES_PER_RAY * ray_count * self.max_legs
        memory = march_bytes + _FLOAT64_BYTES * (table_numbers + term_numbers + result_numbers)
        return Cost(in_precision(memory), self.bundles.cell.size)


def _table_indices(
    ray_indices: Int[AnyArray, " rays"], leg_ends: Marchers, xp: Any
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the way, the ray and the gate under which each leg's end goes in the table."""
    motion = leg_ends.motion
    position, heading, origin = jets.detached((motion.position, motion.heading, leg_ends.origin))
    is_heading_back = (position[0] - origin[0]) * heading[0] < 0
    # The way out has the index 0, and the way back 1.
    way = is_heading_back[:, 0].astype(np.int32)
    return way, xp.broadcast_to(ray_indices, leg_ends.gate.shape), leg_ends.gate


def _tabulate_on_host(march: HostMarch, shape: tuple[int, int, int]) -> Passes:
    """Run the march to its end, and write the passes of each round into a table of this shape."""
    table = None
    for ray_indices, leg_ends in march.rounds():
        values = Passes.of(leg_ends)
        is_at_gate = leg_ends.status == Status.AT_GATE
        if table is None:
            table = jax.tree.map(lambda array: np.zeros(shape, array.dtype), values)
        indices = tuple(index[is_at_gate] for index in _table_indices(ray_indices, leg_ends, np))
        at_gates = jax.tree.map(lambda array: array[is_at_gate], values)  # noqa: B023
        assign(table, indices, at_gates)
    assert table is not None
    return table


def _tabulate_inline(leg_ends: Marchers, shape: tuple[int, int, int]) -> Passes:
    """Return a table of this shape, with the ends of those legs that stopped at a gate."""
    way, ray, gate = _table_indices(jnp.arange(shape[1]), leg_ends, jnp)
    # The other legs get an index that is out of bounds, and so are dropped.
    way = jnp.where(leg_ends.status == Status.AT_GATE, way, _MAX_WAYS + 1)

    def scatter(values: Array) -> Array:
        return jnp.zeros(shape, values.dtype).at[way, ray, gate].set(values, mode="drop")

    return jax.tree.map(scatter, Passes.of(leg_ends))


@stage("Compiling the sum", HOT, block=_GATES_PER_BLOCK)
def _on_gates(
    geometry: Geometry,
    medium: Medium,
    source: Sources,
    spectrum: tuple[Array, Array],
    bundle: Bundle,
    items: tuple[Array, Array, Passes],
) -> Float[Array, "frequencies depths gates"]:
    """Return the bundle's intensity at the receivers' depths on each gate, for a unit source.

    Args:
        geometry: How the source's wave spreads.
        medium: The sea.
        source: The bundle's source.
        spectrum: The plan's `omegas` and `basis`.
        bundle: The rays.
        items: The gates' ranges, their receivers' depths, and the rays' passes through them.
    """
    omegas, basis = spectrum

    def on_gate(item: tuple[Array, Array, Passes]) -> Float[Array, "frequencies depths"]:
        gate_range, depths, passes = item
        first_boundary, second_boundary = (
            boundary.depths(gate_range[None])[0] for boundary in medium.boundaries
        )
        # The two boundaries meet at a shore.
        water_depth = abs(second_boundary - first_boundary)
        has_passed = (squared_modulus(passes.gain) > 0) & (water_depth > 0)
        cosine = abs(passes.cosine)
        # Where no ray has passed, ones keep the divisions below finite.
        speed = jnp.where(has_passed, passes.speed, 1)
        cosine = jnp.where(has_passed, cosine, 1)

        # A cell dθ has grown to the width c·t·dθ, and so spans c·t·dθ/|e₁| in depth.
        radius = _RADIUS_CELLS * bundle.cell[None] * speed * passes.time / cosine
        min_radius = _MIN_RADIUS_WAVELENGTHS * 2 * np.pi * speed / omegas.max()
        radius = maximum([radius, min_radius])
        # Within half the depth, only the image in the nearer boundary reaches the water.
        radius = jnp.where(has_passed & (2 * radius > water_depth), water_depth / 2, radius)
        is_first_nearer = abs(passes.depth - first_boundary) < abs(passes.depth - second_boundary)
        nearer_boundary = jnp.where(is_first_nearer, first_boundary, second_boundary)
        image_depth = 2 * nearer_boundary - passes.depth

        # The weight of each pass is |a|²·dθ·|R|²·c/(|e₁|·radius)·exp(−2ω·loss).
        amplitude = geometry.ray_amplitude(
            source.speed,
            cosine=bundle.direction[0],
            ranges=gate_range + 0 * bundle.cell,
            spread=1 + 0 * bundle.cell,
            blur=_BLUR_FRACTION * abs(gate_range),
        )
        launched_flux = squared_modulus(amplitude) * bundle.weight * bundle.cell
        flux = launched_flux[None] * squared_modulus(passes.gain) * speed / (cosine * radius)
        flux = jnp.where(has_passed, flux, 0)
        loss = jnp.stack(passes.loss).reshape(len(passes.loss), -1)
        if medium.has_uniform_attenuation:
            loss = loss * medium.loss_tangents(jnp.zeros((2, 1)), omegas[:1])
        weights = flux.reshape(1, -1) * jnp.exp(-2 * (omegas[:, None] * basis) @ loss)

        def kernel_at(center: Array) -> Float[Array, "depths passes"]:
            return _kernel((depths[:, None] - center.reshape(1, -1)) / radius.reshape(1, -1))

        kernels = (kernel_at(center) for center in (passes.depth, image_depth))
        # The product has the axes (frequencies, depths, passes).
        sums = jnp.sum(weights[:, None] * sum(kernels)[None], -1)  # pyright: ignore
        return sums * omegas[:, None] ** (2 * geometry.frequency_power)

    on_block = jax.checkpoint(jax.vmap(on_gate, in_axes=-1, out_axes=-1))
    return in_blocks(on_block, items, _GATES_PER_BLOCK)


def _kernel(u: Array) -> Array:
    """Return the triweight kernel. It has unit mass on |u| < 1, and two continuous derivatives."""
    return 35 / 32 * jnp.where(u * u < 1, 1 - u * u, 0) ** 3


@stage("Compiling the sum", COLD)
def _at_receivers(
    geometry: Geometry,
    medium: Medium,
    source: Sources,
    ranges: Float[Array, " gates"],
    places: Int[Array, " results"],
    receivers: Float[Array, "2 results"],
    sums: Float[Array, "frequencies depths gates"],
) -> Float[Array, "frequencies results"]:
    """Return the intensity at each receiver from the `sums` on the gates, or 0 outside the water.

    A receiver that is read at a gate beside its true range is corrected as the free field would be,
    by a power of the ratio of the two distances from the source.
    """
    gate_ranges = ranges[places % len(ranges)]
    depth_offset = receivers[1] - source.position[1]

    def squared_distance_at(receiver_ranges: Array) -> Array:
        return (receiver_ranges - source.position[0]) ** 2 + depth_offset**2

    squared_to_gate = squared_distance_at(gate_ranges)
    squared_to_receiver = squared_distance_at(receivers[0])
    min_squared_distance = (_ON_SOURCE_FRACTION * (gate_ranges - receivers[0])) ** 2
    squared_ratio = squared_to_gate / maximum([squared_to_receiver, min_squared_distance])
    factor = squared_modulus(source.strength) * squared_ratio ** (geometry.tube_dimensions / 2)
    factor *= medium.is_in_water(receivers)
    return sums.reshape(len(sums), -1)[:, places] * factor[None]
