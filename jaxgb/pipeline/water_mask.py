"""The mask that restricts a sum to the water, since Gaussians go on smoothly behind a boundary."""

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
    """Return the fraction of each point of the readout that is in the water.

    For values of u, a point is either in the water or not. For an integral, a point stands for its
    cell. Where a boundary cuts a window, the field goes on smoothly behind it. So a step that is
    smooth over one cell integrates it well, and moves smoothly with the boundary.

    The part of that step which overhangs the window's edge is folded back inside. So the mask tends
    to exactly 1 as the boundary leaves the window, and a `Box` that ends on a boundary keeps its
    own quadrature rule.
    """
    if not medium.boundaries:
        return 1.0
    x = jnp.asarray(tile_coordinates(readout.tiles))
    if not isinstance(readout, Integrals):
        return medium.is_in_water(x)

    # The largest spacing of each tile's points, in range (axis 0) and in depth (axis 1).
    cell_sides = [
        abs(jnp.diff(x[axis], axis=axis + 1)).max((1, 2), initial=0, keepdims=True)
        for axis in (0, 1)
    ]
    fraction = 1.0
    for boundary in medium.boundaries:
        # The vertical distances to the window's edge on the boundary's side, and to the boundary.
        # A boundary beyond that edge counts as lying on it.
        bound_index = 1 if boundary.side > 0 else 0
        edge_depth = readout.bounds[:, 1, bound_index, None, None]
        to_edge = boundary.side * (edge_depth - x[1])
        gap, normal, _ = boundary.plane(x)
        to_boundary = gap / abs(normal[1])
        to_boundary = jnp.where(to_boundary < to_edge, to_boundary, to_edge)

        # On a slope, a cell's length in range spreads the step too.
        normal_width = jnp.sqrt(total((normal[axis] * cell_sides[axis]) ** 2 for axis in (0, 1)))
        width = normal_width / abs(normal[1])
        width = jnp.maximum(width, jnp.finfo(x.dtype).eps * abs(to_edge).max())

        # The overhang is the step's value at the point's mirror image in the window's edge.
        step = _smooth_step(to_boundary / width)
        overhang = _smooth_step((to_boundary - 2 * to_edge) / width)
        fraction *= step + overhang
    return fraction


def _smooth_step(s: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return Φ(s) + s·φ(s)/2, a step from 0 to 1, where φ = Φ′ is the standard normal density.

    Its slope is a Gaussian kernel with no second moment, so its error is of fourth order.
    """
    return jax.scipy.special.ndtr(s) + s / 2 * jnp.exp(-s * s / 2) / np.sqrt(2 * np.pi)
