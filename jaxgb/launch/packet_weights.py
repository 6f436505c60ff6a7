"""Each packet's weight at any y, and the check that the packets still hold all the energy."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..model.failures import Failure
from ..numerics.matrices import AnyArray, square
from ..numerics.windowed import WindowedTransform
from ..runtime.pytrees import Module
from .packet_data import BYTES_PER_SAMPLE, Samples
from .start import Weights


class WaveWeights(Module):
    """One wave's weights are the `picks` of its transforms, each times a phase."""

    samples: Samples
    transforms: tuple[WindowedTransform | None, ...]
    picks: Int[AnyArray, " packets"]
    phases: Complex[AnyArray, " packets"]
    node_energy: Float[AnyArray, ""]
    least_share: Float[AnyArray, ""]

    def __call__(self, y: Float[Array, " N"]) -> tuple[Complex[Array, " packets"], Int[Array, ""]]:
        arrays, failure = self.samples(y)
        pairs = zip(self.transforms, arrays, strict=True)
        blocks = [transform(array).ravel() for transform, array in pairs if transform]
        weights = jnp.concatenate([*blocks, jnp.zeros(1, complex)])[self.picks] * self.phases
        held, whole = (square(jax.lax.stop_gradient(part)).sum() for part in (weights, arrays))
        enough = held * self.node_energy >= self.least_share * whole * self.samples.spacing.prod()
        # Bad data fails this check too, which would hide the cause.
        return weights, failure | Failure.REACH.unless(enough | (failure != 0))


class PacketWeights(Weights):
    waves: tuple[WaveWeights, ...]

    def __call__(self, y: Float[Array, " N"]) -> tuple[Complex[Array, " packets"], Int[Array, ""]]:
        weights, failures = zip(*(wave(y) for wave in self.waves), strict=True)
        return jnp.concatenate(weights), functools.reduce(jnp.bitwise_or, failures)

    @property
    def memory(self) -> float:
        transforms = [t for wave in self.waves for t in wave.transforms if t]
        blocks = sum(len(t.corners) * math.prod(m.shape[1] for m in t.matrices) for t in transforms)
        return 32 * blocks + BYTES_PER_SAMPLE * sum(math.prod(w.samples.shape) for w in self.waves)


def packet_energy(transform: WindowedTransform, array: Any) -> np.ndarray:
    values: Any = transform(array).reshape(len(transform.corners), -1)
    return values.real**2 + values.imag**2
