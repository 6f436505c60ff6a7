"""Drawing the starts that the user did not give, from a scan of the inputs' range.

A value of Q, the fitted function, costs far less than a search. So Q is first evaluated at many
points. Half of the starts are those of lowest misfit, which are likely to lie in the deepest
minimum. The others are spread evenly, so that a rival minimum is still found.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from ...model.distributions import Inputs
from ...stochastic.sampling import draw, sobol_points
from .objective import Objective
from .outliers import robust_deviation

# Drawn starts avoid this much probability at each end of an input's distribution, so that none lies
# on a bound or far out in a tail.
_START_TAIL_PROBABILITY = 0.02
# A search takes about this many evaluations, with derivatives. So a scan of this many values for
# each drawn start costs less than the searches do.
_SCAN_POINTS_PER_START = 16

Points = Float[np.ndarray, "points N"]


def scan_points(
    inputs: Inputs | None, given_starts: Points, free: Int[np.ndarray, " free"], count: int
) -> Points:
    """Return the candidates for `count` more starts: the inputs' means, then a Sobol sequence.

    The seed is fixed, so that a fit can be repeated. No candidate is one of the `given_starts`.
    """
    if inputs is None:
        raise ValueError("`starts` are drawn from `inputs`. Give those, or rows in `start`.")
    rng = np.random.default_rng(0)
    unit_points = sobol_points(len(inputs), _SCAN_POINTS_PER_START * count, rng)
    probabilities = _START_TAIL_PROBABILITY + (1 - 2 * _START_TAIL_PROBABILITY) * unit_points
    means = np.array([distribution.mean for distribution in inputs.values()])
    drawn = np.vstack([means, draw(inputs, probabilities)])
    # The fixed inputs have the same values in every start.
    points = np.tile(given_starts[0], (len(drawn), 1))
    points[:, free] = drawn[:, free]
    are_means_given = (given_starts == points[0]).all(1).any()
    return points[1:] if are_means_given else points


def choose_starts(
    candidates: Points,
    count: int,
    *,
    values_at: Callable[[Points], Float[np.ndarray, "points M"]],
    objective: Objective,
    is_robust: bool,
) -> Points:
    """Return `count` of the candidates: half for their low misfit, and the rest in their order.

    Args:
        candidates: The result of `scan_points`. Its first rows, however few, are spread evenly.
        count: The number of starts to choose.
        values_at: Q at each of some points, flattened. It is NaN or infinite where Q fails.
        objective: The data and its noise.
        is_robust: Whether the data may have wild values, which must not decide the choice.
    """
    with np.errstate(all="ignore"):
        residuals = (values_at(candidates)[:, objective.rows] - objective.data) / objective.noise
        misfits = np.array([robust_deviation(row) if is_robust else row @ row for row in residuals])
    ranking = np.argsort(misfits, kind="stable")
    has_value = np.isfinite(residuals[ranking]).all(1)
    lowest = ranking[has_value][: (count + 1) // 2]
    # A point without a value may still be a start, since a search can plan again for it.
    spread = np.setdiff1d(np.arange(len(candidates)), lowest)[: count - len(lowest)]
    return candidates[np.concatenate([lowest, spread])]
