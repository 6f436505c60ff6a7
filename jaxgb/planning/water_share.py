"""The mask that keeps a compiled sum to the water."""

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array

from ..numerics.matrices import dot
from ..rays.medium import Medium, is_wet
from ..summation.readouts import Readout
from ..summation.readouts.integrals import Integrals
from ..summation.tiles import tile_coordinates
from .regions import Regions

# Ranges at which a wall is looked at, under one window.
_WINDOW_RANGES = 17
# A wall cuts a window if it is more than this share of the window inside, which rounding is not.
_CUT = 1e-6


def water_share(medium: Medium, readout: Readout, regions: Regions) -> Array | float:
    """How much of each point of the readout is in the water.

    Where a wall cuts a window, the field goes on smoothly behind it. A step that is smooth over
    a cell and has no second moment then integrates it well, and moves smoothly with the wall.
    """
    if not medium.walls:
        return 1.0
    x, share = tile_coordinates(readout.tiles), 1.0
    if not isinstance(readout, Integrals):
        return is_wet(medium, x)
    cell = jnp.stack([abs(jnp.diff(x[j], axis=j + 1)).max(initial=0) for j in range(2)])
    along = np.linspace(-1, 1, _WINDOW_RANGES)[:, None]
    ranges = regions.center[:1] + along * regions.half[:1]
    for wall in medium.walls:
        edge = regions.center[1:] + wall.side * regions.half[1:]
        # A `Box` that only reaches up to the wall is cut by its own rule.
        cut = (wall.side * (wall.depths(ranges) - edge) < -_CUT * regions.half[1:]).any(0)
        gap, normal, _ = wall.plane(x)
        s = gap / jnp.sqrt(dot(*2 * [normal * cell[:, None, None, None]]))
        step = jax.scipy.special.ndtr(s) + s / 2 * jnp.exp(-s * s / 2) / np.sqrt(2 * np.pi)
        share *= jnp.where(cut[readout.regions][:, None, None], step, 1)
    return share
