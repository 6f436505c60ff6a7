"""Numbers of any shape, in one cell of a table."""

from typing import Any

import numpy as np


def show(value: Any, digits: int) -> str:
    """A number or a short vector in full, and a larger array by its shape and size."""
    array = np.asarray(value)
    if array.ndim == 0:
        return f"{array.item():.{digits}g}"
    if array.size <= 6:
        return "[" + ", ".join(show(entry, digits) for entry in array) + "]"
    return f"shape {array.shape}, up to {np.abs(array).max():.{min(digits, 4)}g} in size"
