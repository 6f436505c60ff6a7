"""Each packet's weight at any y, and the check that the packets still hold all the energy."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...model.failures import Failure
from ...numerics.matrices import AnyArray, square
from ...numerics.windowed import WindowedTransform
from ...runtime.checks import as_leaf, real_dtype
from ..plan import Result, Weights
from .density import node_energy, transform_at
from .samples import BYTES_PER_SAMPLE, Samples


class _WaveWeights(eqx.Module):
    """One wave's weights are the `picks` of its transforms, each times a phase."""

    samples: Samples
    transforms: tuple[WindowedTransform | None, ...]
    picks: Int[AnyArray, " packets"]
    phases: Complex[AnyArray, " packets"]
    node_energy: Float[AnyArray, ""]
    least_share: Float[AnyArray, ""]

    def __call__(self, y: Float[Array, " N"]) -> Result:
        arrays, failure = self.samples(y)
        pairs = zip(self.transforms, arrays, strict=True)
        blocks = [transform(array).ravel() for transform, array in pairs if transform]
        weights = jnp.concatenate([*blocks, jnp.zeros(1, complex)])[self.picks] * self.phases
        held, whole = (square(jax.lax.stop_gradient(part)).sum() for part in (weights, arrays))
        enough = held * self.node_energy >= self.least_share * whole * self.samples.spacing.prod()
        # Bad data fails this check too, which would hide the cause.
        return weights, failure | Failure.REACH.unless(enough | (failure != 0))


def wave_weights(
    samples: Samples, nodes: Int[np.ndarray, "packets row"], h: float, width: float, missed: float
) -> _WaveWeights:
    """For the packets at these nodes, which may miss that share of the wave's energy."""
    n, transforms, start = len(samples.shape), [], 0
    picks, angles = np.zeros(len(nodes), np.int32), np.zeros(len(nodes))
    for sign in samples.signs:
        if not (own := nodes[:, -1] == sign).any():
            transforms.append(None)
            continue
        places, place = np.unique(nodes[own, :n], axis=0, return_inverse=True)
        vectors, first = nodes[own, n:-1], np.full(places.shape, np.iinfo(int).max)
        np.minimum.at(first, place, vectors)
        steps = vectors - first[place]
        block = steps.max(0) + 1
        transform, offsets = transform_at(samples, places, first, block, h, width)
        picks[own] = start + np.ravel_multi_index((place, *steps.T), (len(places), *block))
        # The phase that the transform leaves out, and the carrier that the samples do.
        carried = ((nodes[own, :n] + 0.5) * h * width - samples.origin) @ samples.carrier
        angles[own] = carried - (steps * offsets[place]).sum(1) * h / width
        transforms.append(transform)
        start += len(places) * block.prod()
    phases = np.exp(1j * angles).astype(np.result_type(real_dtype(), np.complex64))
    scalars = map(as_leaf, (node_energy(n, h, width), 1 - missed))
    return _WaveWeights(samples, tuple(transforms), picks, phases, *scalars)


class PacketWeights(Weights):
    waves: tuple[_WaveWeights, ...]

    def __call__(self, y: Float[Array, " N"]) -> Result:
        weights, failures = zip(*(wave(y) for wave in self.waves), strict=True)
        return jnp.concatenate(weights), functools.reduce(jnp.bitwise_or, failures)

    @property
    def memory(self) -> float:
        transforms = [t for wave in self.waves for t in wave.transforms if t]
        blocks = sum(len(t.corners) * math.prod(m.shape[1] for m in t.matrices) for t in transforms)
        return 32 * blocks + BYTES_PER_SAMPLE * sum(math.prod(w.samples.shape) for w in self.waves)
