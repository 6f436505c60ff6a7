"""How wide a source's Gaussians are, and how fast they change from one ray to the next.

A Gaussian's variance on axis j is c²·s_j(t)/ω. Near the source s = t, the Fresnel zone, for which
the sum is exact in a constant medium however close in. Later it levels off at the `plateau` S_j:

    s(t) = S·(1 − (2S/(t + 2S))²).

It is so chosen that even steps in σ = √(t(t + 4S)/2S) are steps in t of √(2s), one width each.
"""

from typing import Any

from jaxtyping import Float

from ..numerics.matrices import AnyArray, dot, greatest, namespace, total
from ..rays.equations import Rows
from ..runtime.pytrees import Module


def duration(plateau: Any, time: AnyArray) -> AnyArray:
    """s(t)."""
    return plateau * time * (time + 4 * plateau) / (time + 2 * plateau) ** 2


def to_even(plateau: Any, time: AnyArray) -> AnyArray:
    """σ(t)."""
    return (time * (time + 4 * plateau) / (2 * plateau)) ** 0.5


def from_even(plateau: Any, sigma: AnyArray) -> AnyArray:
    """t(σ)."""
    return sigma**2 / (1 + (1 + sigma**2 / (2 * plateau)) ** 0.5)


class Widths(Module):
    plateau: Float[AnyArray, " n"]

    def durations(self, time: Float[AnyArray, "*points"]) -> Float[AnyArray, "n *points"]:
        return namespace(time).stack([duration(plateau, time) for plateau in self.plateau])

    def along(self, time: AnyArray, heading: AnyArray, omega: Any) -> AnyArray:
        """The integral along a straight ray, over what it would be at one width: 1 + s''/2ω."""
        bends = [-24 * (s / (time + 2 * s)) ** 4 / s for s in self.plateau]
        change = total(e * e * bend for e, bend in zip(heading, bends, strict=True)) / (2 * omega)
        return 1 + change / (1 - change)

    def stretch(
        self, time: AnyArray, speed: AnyArray, rows: Rows, *, side: bool = False
    ) -> Float[AnyArray, "*points"]:
        """How many widths a Gaussian moves in phase space, per unit of θ or of s, at ω = 1.

        A lattice whose step is h of these aliases by 2·exp(−2π²/h²).
        """
        variance = speed[None] ** 2 * self.durations(time)
        spread, tilt = (rows.side_spread, rows.side_tilt) if side else (rows.spread, rows.tilt)
        squares = [
            total(
                dot(rows.normals, a[:, None]) ** 2 / variance
                + dot(rows.normals, b[:, None]) ** 2 * variance
            )
            for a, b in zip(spread.swapaxes(0, 1), tilt.swapaxes(0, 1), strict=True)
        ]
        return greatest(squares) ** 0.5
