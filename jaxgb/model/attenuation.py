"""The loss of the medium that a source radiates into."""

import math
from typing import Any

import jax.numpy as jnp

from ..runtime.checks import is_traced, number
from ..runtime.tracing import Snapshot
from .functions import checked_snapshot

# With a loss of α dB per wavelength, the wavenumber is k·(1 + iα/DECIBELS).
DECIBELS = 40 * math.pi * math.log10(math.e)


def as_attenuation(value: Any, dim: int, inputs: int) -> Snapshot | float:
    """A number of dB per wavelength, or the function of (x, y, frequency) as it is now."""
    if is_traced(value):
        return as_attenuation(lambda x, y, frequency: value, dim, inputs)
    if not callable(value):
        if (loss := number("attenuation", value)) < 0:
            raise ValueError(f"`attenuation` is a loss in dB per wavelength, but it is {value!r}.")
        return loss
    traced = checked_snapshot(
        "`attenuation`",
        lambda x, y, f: value(x, y, f[0]),
        (dim, inputs, 1),
        "(x, y, frequency)",
        f"x has shape ({dim},) and y has length {inputs}",
    )
    if traced.output.size != 1 or jnp.issubdtype(traced.output.dtype, jnp.complexfloating):
        raise ValueError(f"`attenuation` must return one real number, not {traced.output}.")
    return traced
