"""Compute each source's signal in time at each receiver.

At a point x, a Gaussian is its weight times exp(iωτ). With d = x − q, its complex delay

    τ = t + p·d + i·d·βd/2

does not depend on ω. So a receiver chooses its Gaussians once, and sums them at all frequencies in
one table. The plan `SourceTraces` forms the Gaussians with `source_beams`, takes those sums in
`_spectra`, and turns the spectra into traces in `_synthesise`.

A plan is a function of y with fixed array sizes (`plan`), and an `Engine` runs its separately
compiled stages (`runtime.engines`). A source's lattice is the points on its rays that each carry
one Gaussian (`source_rays`).
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..beams.near_field import FieldPoints
from ..beams.sources import SourceGaussians
from ..launch.point import Layout
from ..model.failures import Failure
from ..model.problem import ProblemSnapshot
from ..model.wavelets import Synthesis
from ..numerics.loops import map_in_batches
from ..numerics.matrices import AnyArray, dot, namespace
from ..runtime import devices
from ..runtime.engines import Engine, stage
from ..runtime.indexing import take
from ..runtime.memory import in_precision
from ..runtime.programs import HOT
from ..scene.medium import Medium
from ..scene.sources import Scene, scene_at
from ..summation import kernel
from ..summation.tiles import Tiles
from .plan import Cost, Result, StagedPlan, any_failure
from .source_beams import FormedBeams, SourceBeams
from .tile_sum import BYTES_PER_TERM, Share, over_share, sum_in_groups

# The memory for one frequency of a trace's spectrum, with that of its near field.
_BYTES_PER_FREQUENCY = 100
# The memory to test whether one Gaussian reaches one receiver.
_BYTES_PER_TEST = 24
_FLOAT64_BYTES = 8
_COMPLEX128_BYTES = 16
# A GPU takes this many receivers at once. A CPU takes one, whose work then stays in its cache.
_GPU_RECEIVERS = 32
# The host pads the frequencies to a multiple of this, so that similar records share a program.
_FREQUENCY_MULTIPLE = 64


def receivers_at_once() -> int:
    """Return how many receivers are summed at once on the present device."""
    return _GPU_RECEIVERS if devices.is_gpu() else 1


class SourceTraces(StagedPlan):
    """The plan for the traces of point sources, of the shape (sources, receivers, times).

    Attributes:
        problem: The medium and the sources.
        beams: How each source's Gaussians are formed.
        omegas: The angular frequencies at which the spectra are needed.
        basis: The weights that interpolate the attenuation to them, from `loss_nodes`.
        receivers: The positions of each source's receivers.
        synthesis: What turns a spectrum into a trace.
        capacity: The maximum number of Gaussians that may reach one receiver.
        transducers: Whether the receivers are the sources themselves, and so may lie on them.
    """

    problem: ProblemSnapshot
    beams: SourceBeams
    omegas: Float[AnyArray, " frequencies"]
    basis: Float[AnyArray, "frequencies nodes"]
    receivers: Float[AnyArray, "sources n receivers"]
    synthesis: Synthesis
    capacity: int = eqx.field(static=True)
    transducers: bool = eqx.field(static=True)

    def evaluate(self, y: Any, engine: Engine) -> Result:
        scene = engine.run(scene_at, self.problem, y)
        source_traces = functools.partial(self._source_traces, engine, scene)
        traces, failures = engine.each(source_traces, (self.beams.lattice.layouts, self.receivers))
        return traces, scene.failure | any_failure(failures)

    def _source_traces(self, engine: Engine, scene: Scene, item: tuple[Layout, AnyArray]) -> Result:
        """Return one source's traces and failures. The `item` is its layout and its receivers."""
        layout, receivers = item
        xp = namespace(layout.step)
        beams, failure = self.beams.form(engine, scene, layout)
        if not self.transducers:
            only_this_source = jax.tree.map(lambda values: values[..., None], beams.source)
            source_scene = scene._replace(sources=only_this_source)
            failure = failure | source_scene.receiver_failure(receivers)

        spectra, counts = self._sum_spectra(engine, scene.medium, beams, receivers, xp=xp)
        # The near field takes one point for each receiver at each frequency.
        receiver_count = receivers.shape[1]
        points = FieldPoints(
            position=xp.repeat(receivers, len(self.omegas), 1),
            omega=xp.tile(self.omegas, receiver_count),
            basis=xp.tile(self.basis.T, (1, receiver_count)),
        )
        spectra = self.beams.correct_near_field(engine, scene.medium, beams, points, spectra)
        spectra = spectra * beams.source.strength
        traces = engine.run(_synthesise, scene.medium, self.synthesis, receivers, spectra)
        return traces, failure | Failure.CAPACITY.unless(counts <= self.capacity)

    def _sum_spectra(
        self,
        engine: Engine,
        medium: Medium,
        beams: FormedBeams,
        receivers: Float[AnyArray, "n receivers"],
        *,
        xp: Any,
    ) -> tuple[Complex[AnyArray, "receivers frequencies"], Int[AnyArray, " receivers"]]:
        """Return the Gaussians' spectrum at each receiver, and how many of them reach it."""
        model = self.beams.lattice.model
        # A Gaussian is left out where the log of its height (amplitude) is below this.
        cutoff = self.beams.lattice.cutoff
        lowest_omega, highest_omega = model.omegas
        # The factor for grazing rays is taken at the band's middle, so that one table is enough.
        middle_omega = xp.sqrt(lowest_omega * highest_omega)
        gaussians = self.beams.at_frequency(engine, medium, beams, middle_omega)

        frequency_count = len(self.omegas)
        padding = -frequency_count % _FREQUENCY_MULTIPLE if engine.is_on_host else 0
        omega_basis = xp.pad((self.omegas[:, None] * self.basis).T, [(0, 0), (0, padding)])
        # Each receiver is a tile of one point.
        tiles = Tiles(
            center=receivers.T, half=0 * receivers.T, offsets=tuple(0 * receivers[:, :, None])
        )
        sizes = kernel.Blocks(
            beams=self.capacity, steps=1, tiles=receivers_at_once(), separable=False
        )
        shared = (lowest_omega, omega_basis, cutoff)
        spectra, counts = sum_in_groups(
            engine, _spectra, shared, gaussians, tiles, sizes, omega=lowest_omega, cutoff=cutoff
        )
        spectra = spectra[:, :frequency_count]
        return spectra * model.frequency_factor(self.omegas, coherent=True)[None], counts

    @property
    def cost(self) -> Cost:
        layouts = self.beams.lattice.layouts
        source_count = len(layouts.nodes.ray)
        receiver_count = self.receivers.shape[2]
        frequency_count, time_count = self.synthesis.real.shape

        # Forming the Gaussians and summing them take turns.
        beams_per_step = kernel.block_of_beams((frequency_count,), separable=False)
        term_count = min(self.capacity, beams_per_step) * frequency_count
        sum_bytes_per_receiver = _BYTES_PER_TEST * self.beams.capacity + BYTES_PER_TERM * term_count
        sum_bytes = min(receivers_at_once(), receiver_count) * sum_bytes_per_receiver
        memory = max(self.beams.memory(len(self.problem.boundaries)), sum_bytes)

        trace_bytes = _FLOAT64_BYTES * source_count * time_count
        spectrum_bytes = _BYTES_PER_FREQUENCY * frequency_count
        synthesis_bytes = _COMPLEX128_BYTES * frequency_count * time_count
        memory += (trace_bytes + spectrum_bytes) * receiver_count + synthesis_bytes
        return Cost(in_precision(memory), layouts.nodes.ray.size)


@stage("Compiling the sum", HOT)
def _spectra(
    lowest_omega: Float[Array, ""],
    omega_basis: Float[Array, "nodes frequencies"],
    cutoff: Float[Array, ""],
    sizes: kernel.Blocks,
    beams: SourceGaussians,
    receivers: Tiles,
    share: Share | None,
) -> tuple[Complex[Array, "receivers frequencies"], Int[Array, " receivers"]]:
    """Return the sum of the Gaussians at each receiver and frequency, and how many reach each.

    Args:
        lowest_omega: The angular frequency at which the Gaussians are widest, and so are chosen.
        omega_basis: Each ω, times the weights that interpolate the attenuation to it.
        cutoff: The log of the height below which a Gaussian is left out.
        sizes: The static sizes of the sum.
        beams: The Gaussians.
        receivers: One tile for each receiver.
        share: The receivers that this call from the host takes. Each then takes as many steps as it
            needs. With None, all the sizes are static, and any transformation applies.
    """
    widest = beams.at_frequency(lowest_omega, beams.weight, coherent=True)
    # All the receivers are one region, and a point has no bandwidth to check.
    cutoffs = cutoff[None]
    no_spans = jnp.zeros((1, 2, len(beams.center), 1))
    summand = kernel.summand(widest, cutoffs, no_spans)
    frequency_count = omega_basis.shape[1]

    def choose(x: Float[Array, " n"], capacity: int) -> tuple[Array, Array]:
        """Return the indices of up to `capacity` Gaussians that reach x, and how many do."""
        tile = Tiles(center=x, half=0 * x, offsets=())
        region = jnp.int32(0)
        chosen, count, _ = summand.choose(tile, region, capacity, diagonal=True)
        return chosen, count

    def spectrum(x: Float[Array, " n"], chosen: Array, count: Array) -> Array:
        """Return the sum at x of the first `count` of the `chosen` Gaussians."""
        gaussians = take(beams, chosen)
        d = x[:, None] - gaussians.center
        decay = dot(d * d, gaussians.narrowness) / 2 + gaussians.offset
        delay = gaussians.time + dot(gaussians.slowness, d) + 1j * decay
        # The attenuation adds an imaginary part at each of its nodes in frequency.
        delays = delay[None] + 1j * gaussians.loss
        return kernel.spectral_sum(gaussians.weight, delays, omega_basis, count)

    @jax.checkpoint
    def within_capacity(x: Float[Array, " n"]) -> tuple[Array, Array]:
        chosen, count = choose(x, sizes.capacity)
        return spectrum(x, chosen, count), count

    def in_as_many_steps_as_needed(receiver: Float[Array, "1 n"]) -> tuple[Array, Array]:
        step_size = min(kernel.block_of_beams((frequency_count,), separable=False), sizes.beams)
        # The spare entries keep the last step's slice within the list.
        chosen, count = choose(receiver[0], len(beams.time) + step_size)

        def add_step(step: Array, partial_sum: Array) -> Array:
            in_step = jax.lax.dynamic_slice_in_dim(chosen, step * step_size, step_size)
            return partial_sum + spectrum(receiver[0], in_step, count - step * step_size)[None]

        zero = jnp.zeros((1, frequency_count), complex)
        step_count = -(-count // step_size)
        return jax.lax.fori_loop(np.int32(0), step_count, add_step, zero), count[None]

    if share is None:
        return map_in_batches(within_capacity, receivers.center, sizes.tiles)
    receiver_count = len(receivers.center)
    blank_spectra = jnp.zeros((receiver_count, frequency_count), complex)
    blank_counts = jnp.zeros(receiver_count, np.int32)
    return over_share(
        in_as_many_steps_as_needed, receivers.center, share, (blank_spectra, blank_counts)
    )


@stage("Compiling the sum")
def _synthesise(
    medium: Medium,
    synthesis: Synthesis,
    receivers: Float[Array, "n receivers"],
    spectra: Complex[Array, "receivers frequencies"],
) -> Float[Array, "receivers times"]:
    """Return the traces, from the spectra of u/c. They are zero outside the water."""
    speed = jnp.where(medium.is_in_water(receivers), medium.speeds_or_zero(receivers), 0)
    return synthesis.traces(spectra * speed[:, None])
