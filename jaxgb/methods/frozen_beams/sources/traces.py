"""Each source's signal at each receiver.

At a point x, a Gaussian is its weight times exp(iωτ), with the complex delay τ = t + p·d +
i·d·βd/2. So a receiver chooses its Gaussians once, and sums them at all frequencies in one table.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ....model.failures import Failure
from ....model.problem import speed_on
from ....model.wavelets import Synthesis
from ....numerics.loops import map_in_batches, recomputed
from ....numerics.matrices import AnyArray, dot
from ....planning.beam_plan import BYTES_PER_TERM
from ....planning.plan import Cost, Plan, Result
from ....planning.sources.lattice import Layout
from ....rays.medium import is_wet
from ....rays.point import input_failures, losses, receivers_at_once, strengths
from ....runtime.memory import in_precision
from ....summation import kernel
from ....summation.tiles import Tiles
from .gaussians import SourceBeams
from .near import NearField

# The spectrum of a trace with its near field's, and a receiver's look at one Gaussian.
_BYTES_PER_FREQUENCY, _BYTES_PER_LOOK = 100, 24


class TraceSum(Plan):
    """A receiver hears up to `capacity` beams."""

    beams: SourceBeams
    omegas: Float[AnyArray, " frequencies"]
    basis: Float[AnyArray, "frequencies nodes"]
    receivers: Float[AnyArray, "n receivers"]
    synthesis: Synthesis
    capacity: int = eqx.field(static=True)
    transducers: bool = eqx.field(static=True)

    def __call__(self, y: Float[Array, " N"]) -> Result:
        lattice, x = self.beams.lattice, jnp.asarray(self.receivers)
        problem, basis = lattice.rays.problem, (self.omegas[:, None] * self.basis).T
        speed, (lowest, highest) = speed_on(problem, y, x), lattice.omegas

        def of_source(item: tuple[Layout, Array]) -> Result:
            layout, strength = item
            points, heard, failure = self.beams(y, layout)
            weight = heard.weight * self.beams.grazing(points, heard, jnp.sqrt(lowest * highest))
            widest = self.beams.gaussians(heard, lowest, weight)
            summand = kernel.summand(widest, lattice.cutoff[None], jnp.zeros((1, 2, len(x), 1)))

            @jax.checkpoint
            def at_receiver(place: Array) -> Result:
                tile = Tiles(place, 0 * place, ())
                chosen, count, _ = summand.choose(tile, jnp.int32(0), self.capacity, diagonal=True)
                own = jax.tree.map(lambda a: a[..., chosen], heard)
                d = place[:, None] - own.center
                decay = dot(d * d, own.narrowness) / 2 + own.offset
                delays = (own.time + dot(own.slowness, d) + 1j * decay)[None] + 1j * own.loss
                return kernel.spectral_sum(weight[chosen], delays, basis, count), count

            spectra, counts = map_in_batches(at_receiver, x.T, receivers_at_once())
            spectra *= speed[:, None] * self.beams.factor(jnp.asarray(self.omegas))[None]
            local = losses(problem, y, points.origin[:, None], lattice.rays.nodes)[:, 0]
            near = problem, points.medium, layout.take_off.source[0], points.origin

            def with_near(omega: Array, basis: Array, far: Array) -> Array:
                own = NearField(*near, omega, dot(basis, local), True, self.beams.offsets)
                return own.mend(x, speed, far)

            if self.beams.near:
                spectra = jax.vmap(with_near, (0, 0, 1), 1)(self.omegas, self.basis, spectra)
            u = jnp.where(is_wet(points.medium, x)[:, None], spectra * strength, 0)
            traces = self.synthesis.traces(u)
            return traces, failure | Failure.CAPACITY.unless(counts <= self.capacity)

        items = lattice.layouts, strengths(problem, y)
        traces, failures = jax.lax.map(recomputed(of_source, len(problem.waves)), items)
        failure = input_failures(problem, y, None if self.transducers else x)
        return traces, failure | jnp.bitwise_or.reduce(failures)

    @property
    def cost(self) -> Cost:
        lattice, (frequencies, times) = self.beams.lattice, self.synthesis.real.shape
        traces = 8 * len(lattice.layouts.ray) * times + _BYTES_PER_FREQUENCY * frequencies
        at_once = min(receivers_at_once(), self.receivers.shape[1])
        terms = min(self.capacity, kernel.block_of_beams((frequencies,), False)) * frequencies
        summing = at_once * (_BYTES_PER_LOOK * self.beams.most + BYTES_PER_TERM * terms)
        memory = max(self.beams.memory, summing) + traces * self.receivers.shape[1]
        memory += 16 * frequencies * times
        return Cost(in_precision(memory), lattice.layouts.ray.size)
