"""The safety factor on a plan's sizes, which grows if the plan fails at its own pilots."""

from collections.abc import Callable
from typing import TypeVar

from ..model.failures import BAD_INPUT, Failure

T = TypeVar("T")

# The slack of each try at a plan. Most that fail pass the first, with their y as one more pilot.
_SLACKS = 1.0, 1.5, 1.5**2, 1.5**3


def with_more_slack(attempt: Callable[[float], tuple[T, Failure]]) -> tuple[T, Failure]:
    """The result of the first `attempt(slack)` that holds, or else of the last that might have."""
    for slack in _SLACKS[:-1]:
        result, failure = attempt(slack)
        if not failure or failure & BAD_INPUT and slack > 1:
            return result, failure
    return attempt(_SLACKS[-1])


def tightened(error: float, slack: float) -> float:
    """An allowed error, under `slack`. Each retry has 1.5 times that, and a fifth of the error."""
    return error / slack**4
