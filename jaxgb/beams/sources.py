"""A source's rays as Gaussians.

With Z = ∂q/∂(θ, t), P = ∂p/∂(θ, t), d = x − q, and the diagonal β = 1/(c²s) of `Widths`,

    u = (ω/2π)^(n/2) c(x) ∫∫ a √det(βZ + iP) exp(iω(t + p·d) − ω d·βd/2) dθ dt,

where a is the `amplitude_factor`. A ray that starts a distance s to the side of the source has the
weight of a unit Gaussian in s, of variance c₀·side/ω, and ∂/∂θ + i·side·∂/∂s in place of ∂/∂θ.
Without interference, |u|² is the same sum of |a|²c² times Gaussians of unit mass.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..launch.point import integrated_loss
from ..numerics import matrices
from ..numerics.matrices import AnyArray, dot, namespace, square, total
from ..rays.equations import Gauge, Rows, State, rows_of
from ..runtime.engines import stage
from ..runtime.pytrees import Module
from ..scene.geometry import Geometry
from ..scene.medium import Medium
from ..summation.gaussians import Gaussians
from .widths import Widths

# A ray whose neighbours are this many widths away would only alias, and is faded out.
UNRESOLVED = 4.0
# The power of that distance in the exponent of the fade, which leaves resolved rays alone.
FADE_POWER = 12
# Gaussians in one call from the host.
_BLOCK = 4096


class LatticePoints(NamedTuple):
    """A source's rays at the points (θ, t) of its lattice.

    Attributes:
        measure: dθ·dt, faded where rays are given up.
        angular_step: The distance in θ to the next ray.
        pattern: The source's weight for the ray's direction.
        cosine: That of the take-off angle.
        squared_offset: |σ|².
    """

    state: State
    turned: Float[Array, " points"]
    gauge: Gauge
    speed: Float[Array, " points"]
    time: Float[Array, " points"]
    measure: Float[Array, " points"]
    angular_step: Float[Array, " points"]
    pattern: Complex[Array, " points"]
    cosine: Float[Array, " points"]
    squared_offset: Float[Array, " points"]


class SourceGaussians(NamedTuple):
    """Gaussians at no frequency yet. Those of no `height` are padding.

    Attributes:
        narrowness: β.
        loss: Its product with ω is minus the log of the amplitude, at each loss frequency.
        offset: The same, from the weight of the ray's offset.
    """

    center: Float[Array, "n beams"]
    slowness: Float[Array, "n beams"]
    narrowness: Float[Array, "n beams"]
    time: Float[Array, " beams"]
    weight: Complex[Array, " beams"]
    height: Float[Array, " beams"]
    loss: Float[Array, "frequencies beams"]
    offset: Float[Array, " beams"]

    def boxes(self, omega: Any, cutoff: Any) -> tuple[AnyArray, AnyArray]:
        """The two corners of the box in which each one's log height is above the `cutoff`.

        They are NaN for a Gaussian that never is.
        """
        xp = namespace(self.height)
        excess = xp.log(self.height) - omega * self.offset - cutoff
        reach = xp.sqrt(2 / omega * excess[None] / self.narrowness)
        return self.center - reach, self.center + reach

    def at_frequency(self, omega: Array, weight: Array, *, coherent: bool) -> Gaussians:
        phase, fade = omega * coherent, jnp.exp(-omega * self.offset)
        return Gaussians(
            center=self.center,
            wavevector=phase * self.slowness,
            curvature=1j * omega * np.eye(len(self.center))[..., None] * self.narrowness[None],
            phase=phase * self.time,
            weights=(weight * fade)[None],
            height=self.height * jax.lax.stop_gradient(fade),
        )


class SourceModel(Module):
    """How a source's rays become Gaussians.

    Attributes:
        omegas: The lowest angular frequency, which reaches furthest, and the highest.
        side, loss_frequencies: Those of the `SourceRays`.
    """

    geometry: Geometry
    widths: Widths
    omegas: Float[AnyArray, "2"]
    side: Float[AnyArray, ""]
    loss_frequencies: Float[AnyArray, " frequencies"]

    def narrowness(self, points: LatticePoints) -> Float[AnyArray, "n points"]:
        return 1 / (points.speed[None] ** 2 * self.widths.durations(points.time))

    def offset_variance(self, source_speed: AnyArray) -> Float[AnyArray, ""]:
        """That of σ at ω = 1, or 1 if no ray has an offset."""
        return namespace(source_speed).where(self.side > 0, self.side / source_speed, 1)

    def spacing(self, points: LatticePoints, rows: Rows) -> Float[AnyArray, " points"]:
        """How many widths a Gaussian is from that of the next ray, at the highest frequency."""
        stretch = self.widths.stretch(points.time, points.speed, rows)
        return points.angular_step * self.omegas[1] ** 0.5 * stretch

    def resolved_measure(self, points: LatticePoints, rows: Rows) -> Float[Array, " points"]:
        # Far past the fade, its derivative would be zero times infinity.
        ratio = jnp.minimum(self.spacing(points, rows) / UNRESOLVED, 2)
        return points.measure * jnp.exp(-(ratio**FADE_POWER))

    def ray_amplitude(
        self, points: LatticePoints, rows: Rows, source_speed: Array, blur: Array
    ) -> Complex[Array, " points"]:
        """a, with the source's pattern. No ray is focused more sharply than `blur`."""
        blur = jnp.minimum(blur, points.speed * points.time)
        ray = points.cosine, rows.position[0], rows.spread[0, 0], blur
        return points.pattern * self.geometry.ray_amplitude(source_speed, *ray)

    def frequency_factor(self, omega: AnyArray, *, coherent: bool) -> AnyArray:
        """What all the weights share at each frequency."""
        n = len(self.widths.plateau)
        dimensions = n + (self.side > 0).astype(self.side.dtype) * (n - 1)
        power = self.geometry.frequency_power * (1 if coherent else 2)
        return (omega / (2 * np.pi)) ** (dimensions / 2) * omega**power


@stage("Compiling the beams", block=_BLOCK)
def form_gaussians(
    model: SourceModel, coherent: bool, medium: Medium, source_speed: Array, items: tuple
) -> SourceGaussians:
    """The `items` are `LatticePoints`, one of the `Images` of each, and its height."""
    (points, image, height), n = items, len(model.widths.plateau)
    (heading, gradient), narrowness = image.vectors, model.narrowness(points)
    own = rows_of(points.state, n)
    # The weight does not change if a normal is reversed, so the image's need not be mirrored.
    rows = rows_of(jnp.concatenate([image.position, heading, points.state[2 * n :]]), n)

    blur = jax.lax.rsqrt(model.omegas[1] * narrowness[0])
    amplitude = model.ray_amplitude(points, rows, source_speed, blur) * image.gain
    if coherent:
        weight = amplitude * _root(points, rows, gradient, narrowness)
    else:
        weight = (square(amplitude) * points.speed**2 * jnp.sqrt(narrowness.prod(0))).astype(
            complex
        )
    variance = model.offset_variance(source_speed)
    weight *= model.resolved_measure(points, own) * variance ** (-(n - 1) / 2)
    weight *= 1 / model.widths.along(points.time, heading, model.omegas[1])

    # Under a Gaussian of variance s/ω in time, the mean of exp(−ωαt) gains exp(ωα²s/2).
    local = medium.losses(own.position, model.loss_frequencies)
    duration = total(heading**2 / narrowness) / points.speed**2
    loss = integrated_loss(medium, own, points.time) + local**2 * duration[None] / (1 + coherent)
    return SourceGaussians(
        center=image.position,
        slowness=heading / points.speed[None],
        narrowness=narrowness,
        time=points.time,
        weight=jnp.where(height > 0, weight, 0),
        height=height,
        loss=loss,
        offset=points.squared_offset / (2 * variance),
    )


def _root(
    points: LatticePoints, rows: Rows, gradient: Array, beta: Array
) -> Complex[Array, " beams"]:
    """√det(βZ + iP), on the branch that is continuous along the ray.

    With g = ∇c/c and the normals N, the columns for θ are Z = Nξ and P = Nη − e·(g·Z)/c, and those
    for t are Z = c·e and P = −g. They are taken in the basis (N, e), where Z starts positive.
    """
    (spread, tilt), c = rows.frame(points.gauge.side_weight), points.speed
    basis = [*rows.normals, rows.heading]
    metric = jnp.array([[dot(a * beta, b) for b in basis] for a in basis])
    bends = jnp.stack([dot(a, gradient) / c for a in basis])
    moved = matrices.product(metric[:, :-1], spread)
    kicked = jnp.concatenate([tilt, -matrices.product(bends[None, :-1], spread) / c[None, None]])
    last = metric[:, -1] * c[None] - 1j * bends
    whole = jnp.concatenate([moved + 1j * kicked, last[:, None]], 1)
    across, followed = jax.lax.stop_gradient((whole[:-1, :-1], points.gauge.matrix(rows)))
    quotient = matrices.product(across, matrices.inverse(followed))
    angle = points.turned + matrices.accretive_angle(quotient)
    # It is scaled, so that float32 can square it whatever the unit of length.
    unit = jax.lax.stop_gradient(metric[-1, -1] * c)
    root = matrices.root(matrices.determinant(whole * (1 / unit)[None, None]), angle)
    return root * unit ** (len(basis) / 2)
