"""The safety factor on a plan's sizes, which grows if the plan fails at its own pilots.

A plan fixes its array sizes from the pilots, a few sample values of y.
"""

from collections.abc import Callable
from typing import TypeVar

from ..model.failures import BAD_INPUT, Failure

T = TypeVar("T")

# The safety factor of each attempt at a plan. Most plans that fail at some y pass the first
# attempt, once that y is one of the pilots.
_SAFETY_FACTORS = (1.0, 1.5, 1.5**2, 1.5**3)
# An allowed error falls as this power of the safety factor, and so to a fifth at each attempt.
_ERROR_EXPONENT = 4


def with_growing_safety_factor(attempt: Callable[[float], tuple[T, Failure]]) -> tuple[T, Failure]:
    """Call `attempt` with growing safety factors, and return the first result that is valid.

    If none is, return the last. Larger sizes seldom correct a bad input, so that failure is
    retried only once.
    """
    for safety_factor in _SAFETY_FACTORS[:-1]:
        result, failure = attempt(safety_factor)
        if not failure or (failure & BAD_INPUT and safety_factor > 1):
            return result, failure
    return attempt(_SAFETY_FACTORS[-1])


def tightened(error: float, safety_factor: float) -> float:
    """Return what an allowed error becomes under the safety factor."""
    return error / safety_factor**_ERROR_EXPONENT
