"""Telling the user which receivers are outside the water, where the field is zero.

A map may cover the seabed on purpose, so only observables at listed receivers ask. They ask once,
and not in their planners, whose warnings count against a method when one is chosen.
"""

import numpy as np
from jaxtyping import Float, Int

from ..model.problem import ProblemSnapshot
from ..numerics.points import sample
from ..planning.sources.domain import describe_position
from ..runtime.checks import as_leaf, real_dtype
from ..runtime.jaxprs import untraced
from ..scene.medium import EDGE_ROUNDINGS
from ..scene.samplers import depths_at


def describe_dry_receivers(
    problem: ProblemSnapshot,
    points: Float[np.ndarray, "count 2"],
    ys: Float[np.ndarray, "pilots N"],
    *,
    consequence: str,
    indices: Int[np.ndarray, " checked"] | None = None,
) -> str:
    """Describe the first receiver that is outside the water at one of the `ys`, or return "".

    Args:
        problem: The problem.
        points: All the receivers.
        ys: The values of y at which to look, the most typical first.
        consequence: A clause that says what such a receiver gives.
        indices: The receivers to check. By default, all.
    """
    if not problem.boundaries:
        return ""
    indices = np.arange(len(points)) if indices is None else indices
    points = points[indices]
    tolerance = EDGE_ROUNDINGS * np.finfo(real_dtype()).eps * abs(points).max(1)
    distances = _distances_outside(problem, points, ys)
    if (distances.max(2) > tolerance).any():
        # A receiver may be on a table's corner, which only some methods round.
        distances = np.minimum(distances, _distances_outside(problem.with_corners(), points, ys))
    is_dry = distances.max(2) > tolerance
    dry_rows = np.flatnonzero(is_dry.any(0))
    if not len(dry_rows):
        return ""

    row = dry_rows[0]
    pilot = is_dry[:, row].argmax()
    boundary = problem.boundaries[distances[pilot, row].argmax()]
    side = "below" if boundary.side > 0 else "above"
    if is_dry[:, row].all():
        cure = "A position is (range, depth), and depth points down. Move it, or leave it out."
    else:
        cure = "Move it, leave it out, or narrow the inputs' range."
    count = f" {len(dry_rows):,} of the receivers are outside." if len(dry_rows) > 1 else ""
    position = describe_position(points[row], ys[pilot])
    return (
        f"Receiver {indices[row]} is outside the water {position}: "
        f"{distances[pilot, row].max():g} {side} the {boundary.name}, where {consequence}.{count} "
        f"{cure}"
    )


def _distances_outside(
    problem: ProblemSnapshot, points: Float[np.ndarray, "count 2"], ys: np.ndarray
) -> Float[np.ndarray, "pilots count boundaries"]:
    """Return how far each point is beyond each boundary, in depth. It is negative in the water."""
    with untraced():
        depths = np.array([sample(depths_at, (problem, as_leaf(y)), points[:, :1]) for y in ys])
    sides = np.array([boundary.side for boundary in problem.boundaries])
    return sides * (points[:, 1:] - depths)
