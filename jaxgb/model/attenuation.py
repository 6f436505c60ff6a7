"""The volume attenuation of the medium that a source radiates into."""

import math
from typing import Any

import jax.numpy as jnp

from ..runtime.checks import is_traced, number
from ..runtime.tracing import Snapshot
from .functions import checked_snapshot

# With an attenuation of α dB per wavelength, the wavenumber is k·(1 + iα/DECIBELS).
DECIBELS = 40 * math.pi * math.log10(math.e)


def as_attenuation(value: Any, dim: int, input_count: int) -> Snapshot | float:
    """Return the checked attenuation in dB per wavelength, as a number or a traced function.

    Args:
        value: A number, which may be traced, or a function of (x, y, frequency).
        dim: The length of x.
        input_count: The length of y.
    """
    if is_traced(value):
        return as_attenuation(lambda x, y, frequency: value, dim, input_count)
    if not callable(value):
        attenuation = number("attenuation", value)
        if attenuation < 0:
            raise ValueError(
                "`attenuation` is a loss in dB per wavelength, so it cannot be negative, but it is "
                f"{value!r}."
            )
        return attenuation
    # A snapshot takes only vectors, so the frequency is passed as a vector of length 1.
    traced = checked_snapshot(
        "`attenuation`",
        lambda x, y, frequency: value(x, y, frequency[0]),
        sizes=(dim, input_count, 1),
        signature="(x, y, frequency)",
        shapes_text=f"x has shape ({dim},) and y has length {input_count}",
    )
    if traced.output.size != 1 or jnp.issubdtype(traced.output.dtype, jnp.complexfloating):
        raise ValueError(f"`attenuation` must return one real number, not {traced.output}.")
    return traced
