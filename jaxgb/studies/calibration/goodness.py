"""Whether a model fits the data, and if not, whether a few wild measurements are to blame.

With a given noise, χ² is the test. An estimated noise makes χ² ordinary whatever the fit, so that
noise is compared with the spread of the data itself.

Each `describe_` function returns a remark for the user, or "" if it finds no fault.
"""

import numpy as np
import scipy
from jaxtyping import Bool

from .objective import Objective, Point
from .outliers import robust_deviation

# A model is said not to fit below this p-value, so one right model in 10,000 is wrongly doubted.
_POOR_FIT_P_VALUE = 1e-4
# Many measurements make any excess of χ² unlikely. Under this factor, it hardly matters.
_POOR_FIT_EXCESS = 1.5
# A fit explains little if it leaves more of the data's variance than it removes.
_MAX_UNEXPLAINED_FRACTION = 0.5
# The model is alike at all measurements if it varies among them by under this fraction, in squares.
_MAX_ALIKE_VARIATION = 0.1
# Most residuals are large if their median is this many times that of the given noise. Chance
# seldom does that to twenty measurements or more.
_LARGE_MEDIAN_FACTOR = 1.5


def describe_large_chi_square(chi_square: float, degrees_of_freedom: float, p_value: float) -> str:
    """Describe a χ² that is too large for the given noise."""
    if not (p_value < _POOR_FIT_P_VALUE and chi_square > _POOR_FIT_EXCESS * degrees_of_freedom):
        return ""
    return (
        f"The model does not fit the data: χ² = {chi_square:.3g}, where about "
        f"{max(degrees_of_freedom, 1):.3g} is expected, so the error bars are too small. Check the "
        "sign and the units of `data`, then `noise`, the model and the bounds, or try more "
        "`starts`."
    )


def describe_unexplained_data(objective: Objective, point: Point, variance: float) -> str:
    """Describe an estimated noise, of this `variance`, that is about the data's own spread."""
    data_variance = float(np.var(objective.data / objective.noise, ddof=1))
    # Data that is all one number, such as the zeros to which residuals are fitted, has no spread.
    has_spread = data_variance > objective.min_deviation**2
    if not has_spread or variance <= _MAX_UNEXPLAINED_FRACTION * data_variance:
        return ""
    if _is_one_quantity(objective, point, data_variance):
        return ""
    if _is_signal_in_white_noise(objective, point, variance, data_variance):
        return ""
    noise, spread = objective.noise[0] * np.sqrt([variance, data_variance])
    return (
        f"The fit explains little of the data: it leaves a noise of {noise:.2g}, and the data's "
        f"own standard deviation is {spread:.2g}. It may be a wrong local minimum. Give `noise`, "
        "against which the fit is then tested, and try more `starts`. Check the sign and the units "
        "of `data` too."
    )


def _is_one_quantity(objective: Objective, point: Point, data_variance: float) -> bool:
    """Return whether the measurements repeat one quantity, so that no fit explains their spread.

    Q is then the same at all of them, and each input moves them all alike. A Q that is merely flat,
    as when a pulse has left its windows, does not pass.
    """
    jacobian = point.jacobian
    assert jacobian is not None
    values_variance = np.var(point.values[objective.rows] / objective.noise)
    mean_squares = np.mean(jacobian**2, axis=0)
    move_alike = (jacobian.var(0) <= _MAX_ALIKE_VARIATION * mean_squares).all()
    are_alike = values_variance <= _MAX_ALIKE_VARIATION * data_variance
    return bool(are_alike and move_alike and mean_squares.any())


def _is_signal_in_white_noise(
    objective: Objective, point: Point, variance: float, data_variance: float
) -> bool:
    """Return whether many measurements show a weak signal, and the residuals look like noise.

    The fit must beat a constant by more than chance, in an F test. And neighbouring residuals must
    be uncorrelated, which those of a wrong minimum are not if the data samples a curve.
    """
    num_rows = len(objective.rows)
    num_free = len(objective.free)
    explained = max((num_rows - 1) * data_variance - point.misfit, 0)
    p_value = scipy.special.fdtrc(num_free, num_rows - num_free, explained / num_free / variance)
    # For white noise this correlation is normal, with the variance 1/rows.
    correlation = point.residuals[1:] @ point.residuals[:-1] / point.misfit
    p_value_if_white = scipy.special.ndtr(-correlation * np.sqrt(num_rows))
    return bool(p_value < _POOR_FIT_P_VALUE < p_value_if_white)


def fits_without_outliers(
    objective: Objective, point: Point, is_outlier: Bool[np.ndarray, " rows"]
) -> bool:
    """Return whether most residuals would be small, if the outliers were left out.

    A wild value pulls the fit away from all the others. So those are judged after one Gauss-Newton
    step that fits them alone.
    """
    assert point.jacobian is not None
    jacobian = point.jacobian[~is_outlier]
    residuals = point.residuals[~is_outlier]
    step = np.linalg.lstsq(jacobian, residuals)[0]
    deviation = robust_deviation(residuals - jacobian @ step)
    if objective.is_noise_known:
        return deviation <= _LARGE_MEDIAN_FACTOR
    data = (objective.data / objective.noise)[~is_outlier]
    return deviation**2 <= _MAX_UNEXPLAINED_FRACTION * robust_deviation(data - np.median(data)) ** 2
