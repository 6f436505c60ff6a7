"""The mask that keeps a compiled sum to the water."""

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array, Float

from ..numerics.matrices import total
from ..scene.medium import Medium
from ..summation.readouts import Readout
from ..summation.readouts.integrals import Integrals
from ..summation.tiles import tile_coordinates


def water_fraction(medium: Medium, readout: Readout) -> Array | float:
    """The fraction of each point of the readout that is in the water.

    Where a boundary cuts a window, the field goes on smoothly behind it. A step that is smooth over
    a cell then integrates it well, and moves smoothly with the boundary. The part of that step
    which overhangs the window's edge is folded back inside. So the mask tends to exactly 1 as the
    boundary leaves the window, and a `Box` that ends on a boundary keeps its own rule.
    """
    if not medium.boundaries:
        return 1.0
    x = jnp.asarray(tile_coordinates(readout.tiles))
    if not isinstance(readout, Integrals):
        return medium.is_wet(x)
    cell = [abs(jnp.diff(x[j], axis=j + 1)).max((1, 2), initial=0, keepdims=True) for j in (0, 1)]
    fraction = 1.0
    for wall in medium.boundaries:
        edges = readout.bounds[:, 1, int(wall.side > 0), None, None]
        to_edge = wall.side * (edges - x[1])
        gap, normal, _ = wall.plane(x)
        to_wall = gap / abs(normal[1])
        to_wall = jnp.where(to_wall < to_edge, to_wall, to_edge)
        # On a slope, a cell's length in range spreads the step too.
        width = jnp.sqrt(total((normal[j] * cell[j]) ** 2 for j in (0, 1))) / abs(normal[1])
        width = jnp.maximum(width, jnp.finfo(x.dtype).eps * abs(to_edge).max())
        fraction *= _step(to_wall / width) + _step((to_wall - 2 * to_edge) / width)
    return fraction


def _step(s: Float[Array, "..."]) -> Float[Array, "..."]:
    """From 0 to 1. Its slope is a Gaussian kernel with no second moment, so it is fourth order."""
    return jax.scipy.special.ndtr(s) + s / 2 * jnp.exp(-s * s / 2) / np.sqrt(2 * np.pi)
