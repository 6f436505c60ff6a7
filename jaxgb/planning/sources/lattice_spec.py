"""The settings and the margins that `fans` and `layout` both use to build a source's lattice.

The lattice is the set of points (direction, time) on the rays that each carry one Gaussian. The
pilots are the sample values of y from which array sizes are planned.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...beams.widths import Widths
from .band import Band

# Rays between the pilots stretch a little more, so steps are this many times shorter.
STRETCH_MARGIN = 1.1
# No two rays are further apart than this, in radians, so that each region has some to check it.
MAX_ANGULAR_STEP = 0.1
# The memory of one ray or one node. A lattice that would not fit is refused before it is built,
BYTES_PER_POINT = 400
# with this advice.
MEMORY_CURE = "Use a lower frequency, a smaller domain, a narrower `pattern` or a larger `tol`."


class LatticeSpec(NamedTuple):
    """What the lattices of all the sources share.

    Attributes:
        widths: The Gaussians' widths.
        band: The frequencies and the tolerance.
        safety_factor: 1 at first, and larger after a plan has failed its checks.
        until: The latest travel time that needs nodes.
        offsets: Each direction has one ray for each of these offsets to the side of the source.
        offset_measure: The weight of each offset in the integral over them.
        max_fans: The travel times may be divided among up to this many fans of rays.
    """

    widths: Widths
    band: Band
    safety_factor: float
    until: float
    offsets: Float[np.ndarray, "across count"]
    offset_measure: float
    max_fans: int
