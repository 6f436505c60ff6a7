"""The incoherent limit ε → 0, in which Q = ∫|u|²ψ dx sums the rays' energy under each window ψ.

`EnergySum` is the plan for initial data, and `SourceEnergy` the one for sources. Both use
`WindowIntegrals` to weight each ray's energy by the windows. `WindowBoxes` holds what `EnergySum`
needs to check its lattice.

The lattice is the set of points from which the rays start (`launch.lattice`). A plan is a function
of y with fixed array sizes (`plan`), and an `Engine` runs its separately compiled stages
(`runtime.engines`).
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..beams.sources import LatticePoints, SourceModel
from ..beams.transport import Fan
from ..launch.lattice import SENTINEL_STRIDE, Lattice
from ..launch.point import Layout, integrated_loss
from ..model.failures import Failure
from ..model.problem import ProblemSnapshot
from ..model.windows import AbstractWindow
from ..numerics.matrices import AnyArray, namespace, squared_modulus, total
from ..numerics.packing import pad_to
from ..rays.equations import rows_of
from ..runtime.checks import real_dtype
from ..runtime.engines import Engine, stage
from ..runtime.memory import in_precision
from ..runtime.pytrees import Module
from ..scene.medium import Medium
from ..scene.sources import Sources, scene_at
from .aliasing import aliased_fraction
from .checks import amplitude_failure
from .plan import Cost, Result, StagedPlan, any_failure
from .ray_plan import RayPlan
from .source_rays import SourceLattice, SourceSamples
from .tile_sum import Share

# The points of a source's lattice in one call from the host. Lattices of any size share this block.
_POINTS_PER_BLOCK = 4096
# An estimate of the memory for each component of a ray's vectors: a float64 and its temporaries.
_BYTES_PER_COMPONENT = 20
# The number of such vectors that a ray needs however few times and windows there are.
_FIXED_VECTORS_PER_RAY = 6
# An estimate of the memory that a point of a source's lattice needs for each frequency or window.
_BYTES_PER_TABLE_ENTRY = 16


class WindowIntegrals(Module):
    """The windows ψ, by which the rays' energy is weighted."""

    windows: tuple[AbstractWindow, ...] = eqx.field(static=True)

    def terms(
        self, position: Float[Array, "n #rows rays"], energy: Float[Array, "rows rays"]
    ) -> Float[Array, "rows windows rays"]:
        """Return each ray's part of Q, energy·ψ(position). The rows are times or frequencies."""
        x = jnp.moveaxis(position, 0, -1)
        return jnp.stack([energy * window(x) for window in self.windows], 1)


def energy_bytes_per_ray(dim: int, windows: int, times: int) -> int:
    """Return the memory that an `EnergySum` needs for each ray, in float64."""
    vectors = times * (windows + 1) + _FIXED_VECTORS_PER_RAY
    return _BYTES_PER_COMPONENT * dim * vectors


class WindowBoxes(Module):
    """The windows' boxes and bandwidths, in shapes that broadcast against times and rays.

    Attributes:
        center: The centre of each window's box.
        half: Half of each of its sides.
        steepness: The window's bandwidth on each axis, divided by log(1/tol).
    """

    center: Float[AnyArray, "n windows 1 1"]
    half: Float[AnyArray, "n windows 1 1"]
    steepness: Float[AnyArray, "n windows 1 1"]

    def intensity(self, fan: Fan, cell: AnyArray = 0) -> Float[AnyArray, "windows times rays"]:
        """Return each ray's intensity if it is in a box enlarged by `cell`, and otherwise zero."""
        is_inside = (abs(fan.rays.position[:, None] - self.center) <= self.half + cell).all(0)
        return is_inside * fan.carried[None]

    def bandwidth(self, fan: Fan, lattice: Lattice) -> Float[AnyArray, "n windows times rays"]:
        """Return the bandwidth of ψ(q(z)) on each axis of z: `quadratic` in `aliased_fraction`.

        The ray that starts at z is at q(z), so the bandwidth is |steepness·∂q/∂z|.
        """
        xp = namespace(fan.carried)
        position = fan.rays.position
        slopes = [lattice.slope(position, axis)[:, None] for axis in range(len(position))]
        return xp.stack([xp.sqrt(((self.steepness * slope) ** 2).sum(0)) for slope in slopes])


class EnergySum(RayPlan):
    """Q = ∫ |A(z)|²ψ(q(z)) dz for initial data. The rays carry the intensity |A|².

    Attributes:
        integrals: The windows.
        boxes: Their boxes and bandwidths, for the checks.
        amplitude: The bandwidth of |A|² on each axis, for each ray's wave.
        allowed: The error that Q may have for each window and time.
        mean: The weights of an average over time, or None if there is no average.
    """

    integrals: WindowIntegrals
    boxes: WindowBoxes
    amplitude: Float[AnyArray, "n rays"]
    allowed: Float[AnyArray, "windows times"]
    mean: Float[AnyArray, " times"] | None

    def rounded(self, size: int) -> "EnergySum":
        return dataclasses.replace(
            self,
            lattice=self.lattice.padded(size),
            amplitude=pad_to(self.amplitude, (size,), last=True),
            steps=None,
        )

    def read(self, y: Float[Array, " N"], fan: Fan, share: Share | None = None) -> Result:
        energy = fan.carried * self.lattice.volume[None]
        values = self.integrals.terms(fan.rays.position, energy).sum(-1)
        if self.mean is not None:
            values = jnp.sum(self.mean[:, None] * values, 0, keepdims=True)
        return values, self._lattice_failures(jax.lax.stop_gradient(fan))

    def _lattice_failures(self, fan: Fan) -> Int[Array, ""]:
        """Check that the lattice neither leaves out nor aliases more than the `allowed` energy."""
        lattice = self.lattice
        dim = len(lattice.step)
        # The energy and its aliased fraction have the axes (windows, times, rays).
        energy_in_box = self.boxes.intensity(fan) * lattice.volume[None, None]
        aliased = aliased_fraction(
            step=lattice.step[:, None, None],
            linear=self.amplitude[:, None, None],
            quadratic=self.boxes.bandwidth(fan, lattice),
        ).sum(0)

        # Each sentinel stands for a cube of rays that were left out.
        sentinel_energy = jnp.sum(energy_in_box, 2, where=lattice.sentinel[None, None])
        missed_energy = SENTINEL_STRIDE**dim * sentinel_energy
        failure = Failure.REACH.unless(missed_energy <= self.allowed)

        aliased_energy = jnp.sum(energy_in_box * aliased, 2)
        failure |= Failure.LATTICE.unless(aliased_energy <= self.allowed)
        return failure | amplitude_failure(lattice, fan.start)

    @property
    def reads_windows_on_rays(self) -> bool:
        return True

    @property
    def reading_bytes(self) -> float:
        dim = len(self.lattice.step)
        window_count, time_count = self.allowed.shape
        return self.lattice.size * energy_bytes_per_ray(dim, window_count, time_count)


class SourceEnergy(StagedPlan):
    """Q = ∫∫ |a|²c²ψ(q) dθ dt for sources, on the lattice that their beams would use.

    Here a is the amplitude at the time t on the ray with the take-off angle θ, and q its position.

    Attributes:
        problem: The problem.
        lattice: The sources' rays, and the points on them.
        integrals: The windows.
        omegas: The angular frequencies.
        basis: The weights that interpolate the attenuation from the `loss_nodes` to the `omegas`.
        width: The length that the lattice resolves.
    """

    problem: ProblemSnapshot
    lattice: SourceLattice
    integrals: WindowIntegrals
    omegas: Float[AnyArray, " frequencies"]
    basis: Float[AnyArray, "frequencies nodes"]
    width: Float[AnyArray, ""]

    def evaluate(self, y: Any, engine: Engine) -> Result:
        scene = engine.run(scene_at, self.problem, y)
        model = self.lattice.model
        spectrum = self.omegas, self.basis

        def energy_of_samples(samples: SourceSamples) -> Any:
            shared = self.integrals, model, spectrum, self.width, scene.medium, samples.source
            terms = engine.map(_source_terms, shared, (samples.points, samples.passage.energy))
            return jax.tree.map(lambda values: values.sum(-1), terms)

        def energy_of_source(layout: Layout) -> Result:
            parts, failure = self.lattice.sample(engine, scene, layout, energy_of_samples)
            return total(parts), failure

        shape = len(self.omegas), len(self.integrals.windows)
        result_type = jax.ShapeDtypeStruct(shape, real_dtype())
        values, failures = engine.add_up(energy_of_source, self.lattice.layouts, result_type)
        return values, scene.failure | any_failure(failures)

    @property
    def reads_windows_on_rays(self) -> bool:
        return True

    @property
    def cost(self) -> Cost:
        entries_per_point = len(self.omegas) + len(self.integrals.windows)
        table_bytes = _BYTES_PER_TABLE_ENTRY * self.lattice.size * entries_per_point
        return Cost(
            memory=in_precision(self.lattice.memory + table_bytes),
            beams=self.lattice.layouts.nodes.ray.size,
        )


@stage("Compiling the sum", block=_POINTS_PER_BLOCK)
def _source_terms(
    integrals: WindowIntegrals,
    model: SourceModel,
    spectrum: tuple[Array, Array],
    width: Array,
    medium: Medium,
    source: Sources,
    items: tuple[LatticePoints, Array],
) -> Float[Array, "frequencies windows points"]:
    """Return each point's part of Q.

    `spectrum` holds the plan's `omegas` and `basis`. `items` holds the points, and the fraction of
    each one's energy that its reflections have left.
    """
    omegas, basis = spectrum
    points, reflected_fraction = items
    rows = rows_of(points.state, len(source.position))
    amplitude = source.strength * model.ray_amplitude(points, rows, source.speed, width)
    flux = squared_modulus(amplitude) * points.speed**2
    energy = flux * model.resolved_measure(points, rows) * reflected_fraction

    # Attenuation scales the amplitude by exp(−ω·loss), and so the energy by its square.
    decay_rates = -2 * (omegas[:, None] * basis)
    unabsorbed_fraction = jnp.exp(decay_rates @ integrated_loss(medium, rows, points.time))
    energy = energy[None] * unabsorbed_fraction
    energy = energy * omegas[:, None] ** (2 * model.geometry.frequency_power)
    return integrals.terms(rows.position[:, None], energy)
