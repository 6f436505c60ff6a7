"""Each source's signal at each receiver.

At a point x, a Gaussian is its weight times exp(iωτ), with the complex delay τ = t + p·d +
i·d·βd/2. So a receiver chooses its Gaussians once, and sums them at all frequencies in one table.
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
from ..runtime.engines import Engine, stage, take
from ..runtime.memory import in_precision
from ..runtime.programs import HOT
from ..scene.medium import Medium
from ..scene.sources import Scene, scene_at
from ..summation import kernel
from ..summation.tiles import Tiles
from .plan import Cost, Result, StagedPlan, any_failure
from .source_beams import SourceBeams
from .tile_sum import BYTES_PER_TERM, Share, over_share, sum_in_groups

# The spectrum of a trace, with its near field's.
_BYTES_PER_FREQUENCY = 100
# A receiver's look at one Gaussian.
_BYTES_PER_LOOK = 24
# Receivers that a GPU takes at once. A CPU takes one, whose work then stays in its cache.
_GPU_RECEIVERS = 32
# The host pads the frequencies to a multiple of this, so that similar records share a program.
_FREQUENCY_MULTIPLE = 64


def receivers_at_once() -> int:
    return _GPU_RECEIVERS if devices.is_gpu() else 1


class SourceTraces(StagedPlan):
    """Each source has its own receivers, which up to `capacity` Gaussians reach.

    `transducers` may lie on the sources.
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
        of_source = functools.partial(self._of_source, engine, scene)
        traces, failures = engine.each(of_source, (self.beams.lattice.layouts, self.receivers))
        return traces, scene.failure | any_failure(failures)

    def _of_source(self, engine: Engine, scene: Scene, item: tuple[Layout, AnyArray]) -> Result:
        layout, x = item
        beams, failure = self.beams.form(engine, scene, layout)
        model, cutoff, xp = (
            self.beams.lattice.model,
            self.beams.lattice.cutoff,
            namespace(layout.step),
        )
        (lowest, highest), count = model.omegas, len(self.omegas)
        if not self.transducers:
            own = jax.tree.map(lambda values: values[..., None], beams.source)
            failure = failure | scene._replace(sources=own).receiver_failure(x)
        # The factor for grazing rays is that of the band's middle, so that one table serves it all.
        gaussians = self.beams.at_frequency(engine, scene.medium, beams, xp.sqrt(lowest * highest))
        padding = -count % _FREQUENCY_MULTIPLE if engine.is_on_host else 0
        basis = xp.pad((self.omegas[:, None] * self.basis).T, [(0, 0), (0, padding)])
        spectra, counts = sum_in_groups(
            engine,
            _spectra,
            (lowest, basis, cutoff),
            gaussians,
            Tiles(x.T, 0 * x.T, tuple(0 * x[:, :, None])),
            kernel.Blocks(beams=self.capacity, steps=1, tiles=receivers_at_once(), separable=False),
            omega=lowest,
            cutoff=cutoff,
        )
        spectra = spectra[:, :count] * model.frequency_factor(self.omegas, coherent=True)[None]
        points = FieldPoints(
            position=xp.repeat(x, count, 1),
            omega=xp.tile(self.omegas, x.shape[1]),
            basis=xp.tile(self.basis.T, (1, x.shape[1])),
        )
        spectra = self.beams.correct_near_field(engine, scene.medium, beams, points, spectra)
        spectra = spectra * beams.source.strength
        traces = engine.run(_synthesise, scene.medium, self.synthesis, x, spectra)
        return traces, failure | Failure.CAPACITY.unless(counts <= self.capacity)

    @property
    def cost(self) -> Cost:
        layouts, (frequencies, times) = self.beams.lattice.layouts, self.synthesis.real.shape
        traces = 8 * len(layouts.nodes.ray) * times + _BYTES_PER_FREQUENCY * frequencies
        at_once = min(receivers_at_once(), self.receivers.shape[2])
        terms = min(self.capacity, kernel.block_of_beams((frequencies,), False)) * frequencies
        summing = at_once * (_BYTES_PER_LOOK * self.beams.capacity + BYTES_PER_TERM * terms)
        memory = max(self.beams.memory(len(self.problem.boundaries)), summing)
        memory += traces * self.receivers.shape[2] + 16 * frequencies * times
        return Cost(in_precision(memory), layouts.nodes.ray.size)


@stage("Compiling the sum", HOT)
def _spectra(
    lowest: Array,
    basis: Float[Array, "nodes frequencies"],
    cutoff: Array,
    sizes: kernel.Blocks,
    beams: SourceGaussians,
    receivers: Tiles,
    share: Share | None,
) -> tuple[Complex[Array, "receivers frequencies"], Int[Array, " receivers"]]:
    widest = beams.at_frequency(lowest, beams.weight, coherent=True)
    summand = kernel.summand(widest, cutoff[None], jnp.zeros((1, 2, len(beams.center), 1)))

    def choose(x: Float[Array, " n"], capacity: int) -> tuple[Array, Array]:
        return summand.choose(Tiles(x, 0 * x, ()), jnp.int32(0), capacity, diagonal=True)[:2]

    def spectrum(x: Float[Array, " n"], chosen: Array, count: Array) -> Array:
        own = take(beams, chosen)
        d = x[:, None] - own.center
        decay = dot(d * d, own.narrowness) / 2 + own.offset
        delays = (own.time + dot(own.slowness, d) + 1j * decay)[None] + 1j * own.loss
        return kernel.spectral_sum(own.weight, delays, basis, count)

    @jax.checkpoint
    def within_capacity(x: Float[Array, " n"]) -> tuple[Array, Array]:
        chosen, count = choose(x, sizes.capacity)
        return spectrum(x, chosen, count), count

    def in_as_many_steps_as_needed(one: Float[Array, "1 n"]) -> tuple[Array, Array]:
        size = min(kernel.block_of_beams(basis.shape[1:], False), sizes.beams)
        chosen, count = choose(one[0], len(beams.time) + size)

        def step(k: Array, total: Array) -> Array:
            picked = jax.lax.dynamic_slice_in_dim(chosen, k * size, size)
            return total + spectrum(one[0], picked, count - k * size)[None]

        zero = jnp.zeros((1, basis.shape[1]), complex)
        return jax.lax.fori_loop(np.int32(0), -(-count // size), step, zero), count[None]

    if share is None:
        return map_in_batches(within_capacity, receivers.center, sizes.tiles)
    count = len(receivers.center)
    empty = jnp.zeros((count, basis.shape[1]), complex), jnp.zeros(count, np.int32)
    return over_share(in_as_many_steps_as_needed, receivers.center, share, empty)


@stage("Compiling the sum")
def _synthesise(medium: Medium, synthesis: Synthesis, x: Array, spectra: Array) -> Array:
    """The traces, from the spectra of u/c."""
    speed = jnp.where(medium.is_wet(x), medium.speeds_or_zero(x), 0)
    return synthesis.traces(spectra * speed[:, None])
