"""Turn the rays of a point source into Gaussians.

With Z = ∂q/∂(θ, t), P = ∂p/∂(θ, t), d = x − q, and the diagonal β = 1/(c²s) of `Widths`,

    u = (ω/2π)^(n/2) c(x) ∫∫ a √det(βZ + iP) exp(iω(t + p·d) − ω d·βd/2) dθ dt,

where a is the `ray_amplitude`. A ray that starts a distance s to the side of the source has the
weight of a unit Gaussian in s, of variance c₀·side/ω, and ∂/∂θ + i·side·∂/∂s in place of ∂/∂θ.
The length `side` thus sets how far such offsets spread.
Without interference, |u|² is the same sum of |a|²c² times Gaussians of unit mass.

The integral is taken on a lattice of take-off directions θ and travel times t. `form_gaussians`
turns its `LatticePoints` into `SourceGaussians`, by the formulas of a `SourceModel`. Those do not
depend on ω, which `SourceGaussians.at_frequency` puts in last.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..launch.point import integrated_loss
from ..numerics import matrices
from ..numerics.matrices import AnyArray, dot, namespace, squared_modulus, total
from ..rays.equations import Gauge, Rows, State, rows_of
from ..runtime.engines import stage
from ..runtime.pytrees import Module
from ..scene.geometry import Geometry
from ..scene.medium import Medium
from ..summation.gaussians import Gaussians
from .widths import Widths

# A ray whose neighbours are this many widths away would only alias, and is faded out.
UNRESOLVED = 4.0
# The fade is exp(−(spacing/UNRESOLVED)^FADE_POWER). So high a power leaves resolved rays alone.
FADE_POWER = 12
# spacing/UNRESOLVED is clipped here. Far past the fade, its derivative would be 0 times infinity.
_MAX_FADE_RATIO = 2
# The number of Gaussians in one call from the host.
_BLOCK_SIZE = 4096


class LatticePoints(NamedTuple):
    """A source's rays at the points (θ, t) of its lattice.

    Attributes:
        state: The rays' states, which `rows_of` takes apart.
        turned: The continuous argument of the determinant of the `gauge` (`rays.equations.Gauge`).
        gauge: The matrix by which the branch of the square root was followed.
        speed: The speed at each point.
        time: The travel time t.
        measure: dθ·dt, faded where rays are given up.
        angular_step: The distance in θ to the next ray.
        pattern: The source's weight for the ray's direction.
        cosine: The cosine of the take-off angle.
        squared_offset: |σ|², for a ray that starts σ·c₀ to the side of the source.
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
    """A source's Gaussians, in a form that supports every frequency.

    Attributes:
        center: The position q.
        slowness: p.
        narrowness: The diagonal of β.
        time: The travel time t.
        weight: The factors of the integrand that do not depend on ω, times the measure.
        height: The amplitude that is compared with the cut-off. It is zero for padding.
        loss: Attenuation gives the amplitude the factor exp(−ω·loss), at each loss frequency.
        offset: The weight of the ray's offset gives it the factor exp(−ω·offset).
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
        """Return the two corners of the box in which each Gaussian's log height exceeds `cutoff`.

        They are NaN for a Gaussian that is below the cut-off everywhere.
        """
        xp = namespace(self.height)
        excess = xp.log(self.height) - omega * self.offset - cutoff
        reach = xp.sqrt(2 / omega * excess[None] / self.narrowness)
        return self.center - reach, self.center + reach

    def at_frequency(self, omega: Array, weight: Array, *, coherent: bool) -> Gaussians:
        """Return plain Gaussians at the angular frequency `omega`.

        Args:
            omega: The angular frequency.
            weight: The weights at this frequency, but for the factor of the offsets.
            coherent: Whether the Gaussians have a phase. Those of an intensity have none.
        """
        # The product with a bool is ω or zero, in the type of ω.
        phase_rate = omega * coherent
        offset_weight = jnp.exp(-omega * self.offset)
        return Gaussians(
            center=self.center,
            wavevector=phase_rate * self.slowness,
            curvature=1j * omega * np.eye(len(self.center))[..., None] * self.narrowness[None],
            phase=phase_rate * self.time,
            weights=(weight * offset_weight)[None],
            height=self.height * jax.lax.stop_gradient(offset_weight),
        )


class SourceModel(Module):
    """The formulas by which a source's rays become Gaussians.

    Attributes:
        geometry: How the source's wave spreads: from a line, from a point, or round an axis.
        widths: How wide the Gaussians are.
        omegas: The lowest angular frequency, which reaches furthest, and the highest.
        side: The length that weighs ∂/∂s beside ∂/∂θ, or 0 if no ray has an offset.
        loss_frequencies: The frequencies at which the attenuation is integrated along the rays.
    """

    geometry: Geometry
    widths: Widths
    omegas: Float[AnyArray, "2"]
    side: Float[AnyArray, ""]
    loss_frequencies: Float[AnyArray, " frequencies"]

    def narrowness(self, points: LatticePoints) -> Float[AnyArray, "n points"]:
        """Return the diagonal of β = 1/(c²s)."""
        return 1 / (points.speed[None] ** 2 * self.widths.durations(points.time))

    def offset_variance(self, source_speed: AnyArray) -> Float[AnyArray, ""]:
        """Return the variance of the offset σ at ω = 1, or 1 if no ray has an offset."""
        return namespace(source_speed).where(self.side > 0, self.side / source_speed, 1)

    def spacing(self, points: LatticePoints, rows: Rows) -> Float[AnyArray, " points"]:
        """Return how many widths a Gaussian is from the next ray's, at the highest frequency."""
        # The stretch is how many widths a Gaussian moves for each radian of take-off angle.
        stretch = self.widths.stretch(points.time, points.speed, rows)
        return points.angular_step * self.omegas[1] ** 0.5 * stretch

    def resolved_measure(self, points: LatticePoints, rows: Rows) -> Float[Array, " points"]:
        """Return dθ·dt, faded out where the rays are too far apart to resolve the integrand."""
        ratio = jnp.minimum(self.spacing(points, rows) / UNRESOLVED, _MAX_FADE_RATIO)
        return points.measure * jnp.exp(-(ratio**FADE_POWER))

    def ray_amplitude(
        self, points: LatticePoints, rows: Rows, source_speed: Array, blur: Array
    ) -> Complex[Array, " points"]:
        """Return a, times the source's pattern. No focus is sharper than the length `blur`."""
        blur = jnp.minimum(blur, points.speed * points.time)
        ranges = rows.position[0]
        spread = rows.spread[0, 0]
        amplitude = self.geometry.ray_amplitude(source_speed, points.cosine, ranges, spread, blur)
        return points.pattern * amplitude

    def frequency_factor(self, omega: AnyArray, *, coherent: bool) -> AnyArray:
        """Return the factor that all the weights share at each angular frequency."""
        # There is one plateau, the time that caps a Gaussian's width, for each axis.
        dim = len(self.widths.plateau)
        # Offsets add dim − 1 dimensions to the integral. `side` may be traced, so there is no `if`.
        has_offsets = (self.side > 0).astype(self.side.dtype)
        integral_dim = dim + has_offsets * (dim - 1)
        power = self.geometry.frequency_power * (1 if coherent else 2)
        return (omega / (2 * np.pi)) ** (integral_dim / 2) * omega**power


@stage("Compiling the beams", block=_BLOCK_SIZE)
def form_gaussians(
    model: SourceModel, coherent: bool, medium: Medium, source_speed: Array, items: tuple
) -> SourceGaussians:
    """Return one Gaussian for each of the items.

    Args:
        model: The formulas for the Gaussians.
        coherent: Whether they add up to u/c, or else to the intensity.
        medium: The medium, of which only the attenuation is read.
        source_speed: The speed c₀ at the source.
        items: `LatticePoints`, one of the `Images` of each point, and that image's height. The
            image's vectors are the heading and ∇c.
    """
    points, image, height = items
    dim = len(model.widths.plateau)
    heading, gradient = image.vectors
    narrowness = model.narrowness(points)
    ray_rows = rows_of(points.state, dim)
    # The weight does not change if a normal is reversed, so the image's need not be mirrored.
    image_state = jnp.concatenate([image.position, heading, points.state[2 * dim :]])
    image_rows = rows_of(image_state, dim)

    # The Gaussian's width in range, at the highest frequency.
    blur = jax.lax.rsqrt(model.omegas[1] * narrowness[0])
    amplitude = model.ray_amplitude(points, image_rows, source_speed, blur) * image.gain
    if coherent:
        weight = amplitude * _root_determinant(points, image_rows, gradient, narrowness)
    else:
        intensity = squared_modulus(amplitude) * points.speed**2
        weight = (intensity * jnp.sqrt(narrowness.prod(0))).astype(complex)
    offset_variance = model.offset_variance(source_speed)
    weight *= model.resolved_measure(points, ray_rows) * offset_variance ** (-(dim - 1) / 2)
    weight *= 1 / model.widths.along(points.time, heading, model.omegas[1])

    # Under a Gaussian of variance s/ω in time, the mean of exp(−ωαt) gains exp(ωα²s/2). The term
    # is twice as large for an intensity, which decays twice as fast.
    attenuation = medium.loss_tangents(ray_rows.position, model.loss_frequencies)
    duration = total(heading**2 / narrowness) / points.speed**2
    loss = integrated_loss(medium, ray_rows, points.time)
    loss = loss + attenuation**2 * duration[None] / (1 + coherent)
    return SourceGaussians(
        center=image.position,
        slowness=heading / points.speed[None],
        narrowness=narrowness,
        time=points.time,
        weight=jnp.where(height > 0, weight, 0),
        height=height,
        loss=loss,
        offset=points.squared_offset / (2 * offset_variance),
    )


def _root_determinant(
    points: LatticePoints, rows: Rows, gradient: Array, narrowness: Array
) -> Complex[Array, " beams"]:
    """Return √det(βZ + iP), on the branch that is continuous along the ray.

    With g = ∇c/c, the heading e and the normals N, the columns for θ are Z = Nξ and
    P = Nη − e·(g·Z)/c, and those for t are Z = c·e and P = −g. They are taken in the basis (N, e),
    where Z starts positive.
    """
    xi, eta = rows.frame(points.gauge.side_weight)
    c = points.speed
    basis = [*rows.normals, rows.heading]
    beta = jnp.array([[dot(a * narrowness, b) for b in basis] for a in basis])
    g = jnp.stack([dot(axis, gradient) / c for axis in basis])

    # βZ and P in the columns for θ, and then βZ + iP in the column for t.
    weighted_spread = matrices.product(beta[:, :-1], xi)
    tilt = jnp.concatenate([eta, -matrices.product(g[None, :-1], xi) / c[None, None]])
    time_column = beta[:, -1] * c[None] - 1j * g
    matrix = jnp.concatenate([weighted_spread + 1j * tilt, time_column[:, None]], 1)

    # The steps followed the argument of the gauge's determinant, which picks the branch.
    across, gauge_matrix = jax.lax.stop_gradient((matrix[:-1, :-1], points.gauge.matrix(rows)))
    quotient = matrices.product(across, matrices.inverse(gauge_matrix))
    angle = points.turned + matrices.accretive_angle(quotient)
    # The matrix is scaled, so that float32 can square its determinant whatever the unit of length.
    scale = jax.lax.stop_gradient(beta[-1, -1] * c)
    root = matrices.root(matrices.determinant(matrix * (1 / scale)[None, None]), angle)
    return root * scale ** (len(basis) / 2)
