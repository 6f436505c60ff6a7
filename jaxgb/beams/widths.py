"""How wide a source's Gaussians are, and how fast they change from one ray to the next.

A Gaussian's variance on axis j is c²·s_j(t)/ω, where the duration s is a function of the travel
time. Near the source s = t, the Fresnel zone, for which the sum is exact in a constant medium
however close in. Later s levels off at the plateau S_j:

    s(t) = S·(1 − (2S/(t + 2S))²).

With this form, even steps in σ = √(t(t + 4S)/2S) are steps in t of √(2s), one width each.
"""

from typing import Any

from jaxtyping import Float

from ..numerics.matrices import AnyArray, dot, maximum, namespace, total
from ..rays.equations import Rows
from ..runtime.pytrees import Module


def duration(plateau: Any, time: AnyArray) -> AnyArray:
    """Return the duration s(t)."""
    return plateau * time * (time + 4 * plateau) / (time + 2 * plateau) ** 2


def to_even(plateau: Any, time: AnyArray) -> AnyArray:
    """Return σ(t), the coordinate along a ray in which the Gaussians are evenly spaced."""
    return (time * (time + 4 * plateau) / (2 * plateau)) ** 0.5


def from_even(plateau: Any, sigma: AnyArray) -> AnyArray:
    """Return t(σ), the inverse of `to_even`."""
    return sigma**2 / (1 + (1 + sigma**2 / (2 * plateau)) ** 0.5)


class Widths(Module):
    """The widths of a source's Gaussians.

    Attributes:
        plateau: For each axis, the time S at which the duration s(t) levels off.
    """

    plateau: Float[AnyArray, " n"]

    def durations(self, time: Float[AnyArray, "*points"]) -> Float[AnyArray, "n *points"]:
        """Return s(t) on each axis."""
        return namespace(time).stack([duration(plateau, time) for plateau in self.plateau])

    def along(self, time: AnyArray, heading: AnyArray, omega: Any) -> AnyArray:
        """Return the factor by which the changing width scales the integral along a straight ray.

        To first order it is 1 + s''/2ω, where s is the duration along the `heading`.
        """
        # s'' = −24·S³/(t + 2S)⁴.
        second_derivatives = [
            -24 * (plateau / (time + 2 * plateau)) ** 4 / plateau for plateau in self.plateau
        ]
        along_heading = total(
            component * component * second_derivative
            for component, second_derivative in zip(heading, second_derivatives, strict=True)
        )
        change = along_heading / (2 * omega)
        # The change is negative. Unlike 1 + change, this form stays positive.
        return 1 + change / (1 - change)

    def stretch(
        self, time: AnyArray, speed: AnyArray, rows: Rows, *, side: bool = False
    ) -> Float[AnyArray, "*points"]:
        """Return how many widths a Gaussian moves in phase space per unit of θ, at ω = 1.

        A lattice whose step is h of these widths aliases by 2·exp(−2π²/h²).

        Args:
            time: The travel time of each point.
            speed: The speed there.
            rows: The rays' states there.
            side: Whether to measure per unit of a step to the side of the source, instead of θ.
        """
        variance = speed[None] ** 2 * self.durations(time)
        spread = rows.side_spread if side else rows.spread
        tilt = rows.side_tilt if side else rows.tilt
        # For each angle, which is a column of the frame: Σ_j δq_j²/variance_j + δp_j²·variance_j.
        squared_stretches = [
            total(
                dot(rows.normals, xi[:, None]) ** 2 / variance
                + dot(rows.normals, eta[:, None]) ** 2 * variance
            )
            for xi, eta in zip(spread.swapaxes(0, 1), tilt.swapaxes(0, 1), strict=True)
        ]
        return maximum(squared_stretches) ** 0.5
