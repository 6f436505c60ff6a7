"""Choose the frequencies at which the attenuation is integrated along the rays.

Each such frequency adds a row to every ray's state. So a job with many frequencies integrates the
attenuation at a few nodes, and interpolates between them.
"""

import numpy as np
import scipy
from jaxtyping import Float

from ...model.problem import ProblemSnapshot
from ...runtime.checks import as_leaf

# This many nodes, at Chebyshev's points in the square root of the frequency, give a power law or a
# relaxation to about 1e-3 over a wavelet's band.
_MAX_NODES = 10


def loss_nodes(
    problem: ProblemSnapshot, frequencies: Float[np.ndarray, " count"]
) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, "count nodes"]]:
    """Return the nodes, and the weights that interpolate from them to each of the `frequencies`."""
    distinct, index = np.unique(frequencies, return_inverse=True)
    if not callable(problem.attenuation):
        # A number does not depend on the frequency, so one node is enough.
        return as_leaf(distinct[:1]), as_leaf(np.ones((len(frequencies), 1)))
    if len(distinct) <= _MAX_NODES:
        return as_leaf(distinct), as_leaf(np.eye(len(distinct))[index])
    chebyshev_points = np.polynomial.chebyshev.chebpts2(_MAX_NODES)
    root_nodes = np.interp(chebyshev_points, (-1, 1), np.sqrt(distinct[[0, -1]]))
    # SciPy shuffles the nodes to compute its weights. The seed makes their rounding repeatable.
    interpolator = scipy.interpolate.BarycentricInterpolator(root_nodes, np.eye(_MAX_NODES), rng=0)
    weights = interpolator(np.sqrt(frequencies))
    return as_leaf(root_nodes**2), as_leaf(weights)
