"""The incoherent limit, in which Q is the sum of the rays' energy under each window."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..beams.sources import LatticePoints, SourceModel
from ..beams.transport import Fan
from ..launch.lattice import SENTINEL_STRIDE, Lattice
from ..launch.point import Layout, integrated_loss
from ..model.failures import Failure
from ..model.problem import ProblemSnapshot
from ..model.windows import AbstractWindow
from ..numerics.matrices import AnyArray, namespace, square, total
from ..numerics.packing import pad_to
from ..rays.equations import rows_of
from ..runtime.checks import real_dtype
from ..runtime.engines import Engine, stage
from ..runtime.memory import in_precision
from ..runtime.pytrees import Module
from ..scene.medium import Medium
from ..scene.sources import Sources, scene_at
from .aliasing import aliased_share
from .checks import amplitude_failure
from .plan import Cost, Result, StagedPlan, any_failure
from .ray_plan import RayPlan
from .source_rays import SourceLattice, SourceSamples
from .tile_sum import Share

# Points of a source's lattice in one call from the host.
_BLOCK = 4096


class WindowIntegrals(Module):
    windows: tuple[AbstractWindow, ...] = eqx.field(static=True)

    def terms(
        self, position: Float[Array, "n #rows rays"], energy: Float[Array, "rows rays"]
    ) -> Float[Array, "rows windows rays"]:
        """Each ray's part of Q. The rows are times or frequencies."""
        x = jnp.moveaxis(position, 0, -1)
        return jnp.stack([energy * window(x) for window in self.windows], 1)


def energy_bytes_per_ray(dim: int, windows: int, times: int) -> int:
    return 20 * dim * (times * (windows + 1) + 6)


class WindowBoxes(Module):
    """The windows' boxes, and their bandwidths over log(1/tol)."""

    center: Float[AnyArray, "n windows 1 1"]
    half: Float[AnyArray, "n windows 1 1"]
    steepness: Float[AnyArray, "n windows 1 1"]

    def intensity(self, fan: Fan, cell: AnyArray = 0) -> Float[AnyArray, "windows times rays"]:
        """That of each ray that ends in a window's box."""
        inside = (abs(fan.rays.position[:, None] - self.center) <= self.half + cell).all(0)
        return inside * fan.carried[None]

    def bandwidth(self, fan: Fan, lattice: Lattice) -> Float[AnyArray, "n windows times rays"]:
        """That of ψ(q(z)) along each axis of z, as the `quadratic` of `aliased_share`."""
        xp, position = namespace(fan.carried), fan.rays.position
        slopes = [lattice.slope(position, axis)[:, None] for axis in range(len(position))]
        return xp.stack([xp.sqrt(((self.steepness * slope) ** 2).sum(0)) for slope in slopes])


class EnergySum(RayPlan):
    """`allowed` is the error that each window and time may have, and `mean` averages over time."""

    integrals: WindowIntegrals
    boxes: WindowBoxes
    amplitude: Float[AnyArray, "n rays"]
    allowed: Float[AnyArray, "windows times"]
    mean: Float[AnyArray, " times"] | None

    def rounded(self, size: int) -> "EnergySum":
        lattice, amplitude = self.lattice.padded(size), pad_to(self.amplitude, (size,), last=True)
        return dataclasses.replace(self, lattice=lattice, amplitude=amplitude, steps=None)

    def read(self, y: Float[Array, " N"], fan: Fan, share: Share | None = None) -> Result:
        lattice = self.lattice
        values = self.integrals.terms(fan.rays.position, fan.carried * lattice.volume[None]).sum(-1)
        if self.mean is not None:
            values = jnp.sum(self.mean[:, None] * values, 0, keepdims=True)

        fan = jax.lax.stop_gradient(fan)
        seen = self.boxes.intensity(fan) * lattice.volume[None, None]
        step, amplitude = lattice.step[:, None, None], self.amplitude[:, None, None]
        share = aliased_share(step, amplitude, self.boxes.bandwidth(fan, lattice)).sum(0)
        missed = SENTINEL_STRIDE ** len(step) * jnp.sum(seen, 2, where=lattice.sentinel[None, None])
        failure = Failure.REACH.unless(missed <= self.allowed)
        failure |= Failure.LATTICE.unless(jnp.sum(seen * share, 2) <= self.allowed)
        return values, failure | amplitude_failure(lattice, fan.start)

    @property
    def reads_windows_on_rays(self) -> bool:
        return True

    @property
    def reading_bytes(self) -> float:
        return self.lattice.size * energy_bytes_per_ray(len(self.lattice.step), *self.allowed.shape)


class SourceEnergy(StagedPlan):
    """Q = ∫∫ |a|²c²ψ(q) dθ dt, on the lattice that a source's beams would use.

    Attributes:
        basis: That of `loss_nodes`.
        width: The length that the lattice resolves.
    """

    problem: ProblemSnapshot
    lattice: SourceLattice
    integrals: WindowIntegrals
    omegas: Float[AnyArray, " frequencies"]
    basis: Float[AnyArray, "frequencies nodes"]
    width: Float[AnyArray, ""]

    def evaluate(self, y: Any, engine: Engine) -> Result:
        scene, model = engine.run(scene_at, self.problem, y), self.lattice.model

        def energy_of(samples: SourceSamples) -> Any:
            spectrum = self.omegas, self.basis
            shared = self.integrals, model, spectrum, self.width, scene.medium, samples.source
            terms = engine.map(_source_terms, shared, (samples.points, samples.passage.energy))
            return jax.tree.map(lambda values: values.sum(-1), terms)

        def of_source(layout: Layout) -> Result:
            parts, failure = self.lattice.sample(engine, scene, layout, energy_of)
            return total(parts), failure

        zero = jax.ShapeDtypeStruct((len(self.omegas), len(self.integrals.windows)), real_dtype())
        values, failures = engine.add_up(of_source, self.lattice.layouts, zero)
        return values, scene.failure | any_failure(failures)

    @property
    def reads_windows_on_rays(self) -> bool:
        return True

    @property
    def cost(self) -> Cost:
        tables = 16 * self.lattice.size * (len(self.omegas) + len(self.integrals.windows))
        return Cost(in_precision(self.lattice.memory + tables), self.lattice.layouts.nodes.ray.size)


@stage("Compiling the sum", block=_BLOCK)
def _source_terms(
    integrals: WindowIntegrals,
    model: SourceModel,
    spectrum: tuple[Array, Array],
    width: Array,
    medium: Medium,
    source: Sources,
    items: tuple[LatticePoints, Array],
) -> Float[Array, "frequencies windows points"]:
    (omegas, basis), (points, reflected) = spectrum, items
    rows = rows_of(points.state, len(source.position))
    amplitude = source.strength * model.ray_amplitude(points, rows, source.speed, width)
    energy = square(amplitude) * points.speed**2 * model.resolved_measure(points, rows) * reflected
    kept = jnp.exp(-2 * (omegas[:, None] * basis) @ integrated_loss(medium, rows, points.time))
    energy = energy[None] * kept * omegas[:, None] ** (2 * model.geometry.frequency_power)
    return integrals.terms(rows.position[:, None], energy)
