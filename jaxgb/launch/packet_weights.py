"""The weight of each packet at any y, and the check that the packets still carry all the energy.

A packet's weight is the windowed Fourier transform of the initial data at the packet's position
and wave vector. `WaveWeights` computes those of one wave, and `PacketWeights` joins the waves.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..model.failures import Failure
from ..numerics.matrices import AnyArray, squared_modulus
from ..numerics.windowed import WindowedTransform
from ..runtime.pytrees import Module
from .packet_data import BYTES_PER_SAMPLE, Samples
from .start import Weights

# The memory for each value of a transform: two complex numbers in float64.
_BYTES_PER_COEFFICIENT = 32


class WaveWeights(Module):
    """The weights of one wave's packets.

    Attributes:
        samples: The wave's initial data on a grid, for each direction in which it moves.
        transforms: The windowed transform of each direction, or None if that has no packets.
        picks: The index of each packet among the joined values of the transforms. The index just
            past their end gives the weight zero.
        phases: The phase factor of each packet, which the transforms leave out.
        node_energy: The energy that a packet of unit weight stands for.
        min_energy_fraction: The minimum fraction of the data's energy that the packets must carry.
    """

    samples: Samples
    transforms: tuple[WindowedTransform | None, ...]
    picks: Int[AnyArray, " packets"]
    phases: Complex[AnyArray, " packets"]
    node_energy: Float[AnyArray, ""]
    min_energy_fraction: Float[AnyArray, ""]

    def __call__(self, y: Float[Array, " N"]) -> tuple[Complex[Array, " packets"], Int[Array, ""]]:
        """Return the weights at y, and the `Failure` flags."""
        arrays, failure = self.samples(y)
        coefficients = [
            transform(array).ravel()
            for transform, array in zip(self.transforms, arrays, strict=True)
            if transform
        ]
        weights = jnp.concatenate([*coefficients, jnp.zeros(1, complex)])[self.picks] * self.phases

        squared_weights = squared_modulus(jax.lax.stop_gradient(weights)).sum()
        squared_samples = squared_modulus(jax.lax.stop_gradient(arrays)).sum()
        carried_energy = squared_weights * self.node_energy
        required_energy = self.min_energy_fraction * squared_samples * self.samples.spacing.prod()
        carries_enough = carried_energy >= required_energy
        # Bad data fails this check too, and a second flag would hide the cause.
        return weights, failure | Failure.REACH.unless(carries_enough | (failure != 0))


class PacketWeights(Weights):
    """The weights of all the packets, one wave after another."""

    waves: tuple[WaveWeights, ...]

    def __call__(self, y: Float[Array, " N"]) -> tuple[Complex[Array, " packets"], Int[Array, ""]]:
        weights, failures = zip(*(wave(y) for wave in self.waves), strict=True)
        return jnp.concatenate(weights), functools.reduce(jnp.bitwise_or, failures)

    @property
    def memory(self) -> float:
        coefficient_count = sum(
            len(transform.corners) * math.prod(matrix.shape[1] for matrix in transform.matrices)
            for wave in self.waves
            for transform in wave.transforms
            if transform
        )
        sample_count = sum(math.prod(wave.samples.shape) for wave in self.waves)
        return _BYTES_PER_COEFFICIENT * coefficient_count + BYTES_PER_SAMPLE * sample_count


def packet_energy(transform: WindowedTransform, array: Any) -> np.ndarray:
    """Return the squared modulus of the transform of `array`, with one row for each position."""
    values: Any = transform(array).reshape(len(transform.corners), -1)
    return values.real**2 + values.imag**2
