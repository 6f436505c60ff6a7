"""A source's rays as Gaussians.

With Z = ∂q/∂(θ, t), P = ∂p/∂(θ, t), d = x − q, and the diagonal β = 1/(c²s) of `Widths`,

    u = (ω/2π)^(n/2) c(x) ∫∫ a √det(βZ + iP) exp(iω(t + p·d) − ω d·βd/2) dθ dt,

where a is the `amplitude_factor`. A ray that starts a distance s to the side of the source has the
weight of a unit Gaussian in s, of variance c₀·side/ω, and ∂/∂θ + i·side·∂/∂s in place of ∂/∂θ.
Without interference, |u|² is the same sum of |a|²c² times Gaussians of unit mass.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ....model.failures import Failure
from ....numerics import matrices
from ....numerics.loops import first_true
from ....numerics.matrices import dot, modulus, square, total
from ....planning.sources.lattice import Layout, Points, SourceLattice
from ....rays.amplitude import FAR, amplitude_factor, frequency_power
from ....rays.echoes import Images, images
from ....rays.point import losses
from ....summation.gaussians import Gaussians


class Audible(NamedTuple):
    """The Gaussians that reach a region, at no frequency yet. Those of no `height` are padding.

    Attributes:
        narrowness: β.
        loss: Its product with ω is minus the log of the amplitude, at each of the rays' `nodes`.
        offset: The same, from the weight of the ray's offset.
        point: Which of the lattice's points each is, or is an image of.
    """

    center: Float[Array, "n beams"]
    slowness: Float[Array, "n beams"]
    narrowness: Float[Array, "n beams"]
    time: Float[Array, " beams"]
    weight: Complex[Array, " beams"]
    height: Float[Array, " beams"]
    loss: Float[Array, "nodes beams"]
    offset: Float[Array, " beams"]
    point: Int[Array, " beams"]


class SourceBeams(eqx.Module):
    """Each Gaussian has so many `images` in each wall. At most `most` of them all are heard.

    Unless a region is `near` a source there is no `NearField`, which would double a compilation.
    """

    lattice: SourceLattice
    images: int = eqx.field(static=True)
    most: int = eqx.field(static=True)
    offsets: bool = eqx.field(static=True)
    coherent: bool = eqx.field(static=True)
    near: bool = eqx.field(static=True)

    @property
    def memory(self) -> float:
        """Bytes in float64, for one source."""
        problem = self.lattice.rays.problem
        copies = 1 + self.images * len(problem.boundaries)
        return self.lattice.memory + 60 * problem.dim * (self.lattice.size * copies + 3 * self.most)

    def __call__(self, y: Array, layout: Layout) -> tuple[Points, Audible, Int[Array, ""]]:
        points, failure = self.lattice.points(y, layout)
        rows, size = points.rows, self.lattice.size
        vectors = jnp.concatenate([rows.heading[None], points.gradient[None], rows.normals])
        if points.passage is None:
            one = jnp.ones((1, size), complex)
            found = Images(
                rows.position[:, None], vectors[:, :, None], one, 0 * rows.position[:, None]
            )
        else:
            echoes = points.passage.echoes(self.images)
            found = images(points.medium, rows.position, vectors, points.speed, echoes)
        narrowness = 1 / (points.speed[None] ** 2 * self.lattice.widths.durations(layout.time))
        first = points.medium.with_gradient(points.origin[:, None])[0][0]
        if not self.near:
            way = self.lattice.regions.distances(jax.lax.stop_gradient(points.origin))
            failure |= Failure.REACH.unless(way * self.lattice.omegas[0] >= FAR * first)
        plateau = self.lattice.rays.side / first if self.offsets else 1
        offset = total(layout.take_off.offset**2)[layout.ray] / (2 * plateau)
        height = points.height[None] * modulus(jax.lax.stop_gradient(found.gain))

        # Only those that are heard go on.
        given = jax.lax.stop_gradient((found, narrowness, offset))
        chosen, count = first_true(self._is_heard(*given, height).ravel(), self.most)
        point, used = chosen % size, jnp.arange(self.most) < count
        found = jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1)[..., chosen], found)
        per_point = rows, points.speed, points.turned, layout.time, layout.ray, narrowness
        rows, speed, turned, time, ray, narrowness = jax.tree.map(
            lambda a: a[..., point], per_point
        )

        heading, level = found.vectors[0], layout.take_off.direction[0, ray]
        # Under a Gaussian of variance s/ω in time, the mean of exp(−ωαt) gains exp(ωα²s/2).
        local = losses(self.lattice.rays.problem, y, rows.position, self.lattice.rays.nodes)
        length = total(heading**2 / narrowness) / speed**2
        loss = rows.loss + local**2 * length[None] / (1 + self.coherent)
        blur = jnp.minimum(jax.lax.rsqrt(self.lattice.omegas[1] * narrowness[0]), speed * time)
        mirrored = rows._replace(position=found.position)
        a = amplitude_factor(self.lattice.rays.problem, first, level, mirrored, blur)
        a *= points.pattern[point] * found.gain
        if self.coherent:
            frame = rows.frame(self.lattice.rays.side)
            weight = a * _root(frame, found.vectors, speed, narrowness, turned, points.gauge)
        else:
            weight = (square(a) * speed**2 * jnp.sqrt(narrowness.prod(0))).astype(complex)
        weight *= plateau ** (-self.offsets * (len(heading) - 1) / 2)
        weight *= points.measure[point] / self.lattice.widths.along(
            time, heading, self.lattice.omegas[1]
        )
        parts = jnp.where(used, weight, 0), jnp.where(used, height.ravel()[chosen], 0), loss
        heard = Audible(
            found.position, heading / speed[None], narrowness, time, *parts, offset[point], point
        )
        return points, heard, failure | Failure.CAPACITY.unless(count <= self.most)

    def _is_heard(self, found: Images, narrowness: Array, offset: Array, height: Array) -> Array:
        regions, beta = self.lattice.regions, narrowness[:, None]
        gaps = abs(found.position[:, None] - regions.center[..., None, None])
        gaps = jnp.maximum(gaps - regions.half[..., None, None], 0)
        apart = total(gaps**2 * beta[:, None]).min(0)
        # The plane through the water's edge, with the normal v, is |v|⁴/(v·β⁻¹·v) away.
        beyond = total(found.beyond**2)
        behind = beyond**2 / jnp.where(beyond > 0, total(found.beyond**2 / beta), 1)
        drop = self.lattice.omegas[0] * (jnp.maximum(apart, behind) / 2 + offset[None])
        return height * jnp.exp(-drop) > jnp.exp(self.lattice.cutoff)

    def factor(self, omega: Array) -> Array:
        """What all the weights share at each frequency."""
        problem = self.lattice.rays.problem
        halves = problem.dim + self.offsets * (problem.dim - 1)
        power = frequency_power(problem) * (1 if self.coherent else 2)
        return (omega / (2 * np.pi)) ** (halves / 2) * omega**power

    def grazing(self, points: Points, heard: Audible, omega: Array) -> Array | float:
        if points.passage is None or not self.coherent:
            return 1.0
        return points.passage.grazing(points.medium, omega)[heard.point]

    def gaussians(self, heard: Audible, omega: Array, weight: Array) -> Gaussians:
        n, phase = len(heard.center), omega * self.coherent
        curvature = 1j * omega * np.eye(n)[..., None] * heard.narrowness[None]
        fade = jnp.exp(-omega * heard.offset)
        weights, height = (weight * fade)[None], heard.height * jax.lax.stop_gradient(fade)
        return Gaussians(
            heard.center, phase * heard.slowness, curvature, phase * heard.time, weights, height
        )


def _root(
    frame: tuple[Array, Array], vectors: Array, c: Array, beta: Array, turned: Array, gauge: Array
) -> Complex[Array, " beams"]:
    """√det(βZ + iP), on the branch that is continuous along the ray.

    With g = ∇c/c and the normals N, the columns for θ are Z = Nξ and P = Nη − e·(g·Z)/c, and those
    for t are Z = c·e and P = −g. They are taken in the basis (N, e), where Z starts positive.
    """
    (spread, tilt), e, slope, normals = frame, vectors[0], vectors[1] / c[None], vectors[2:]
    basis = [*normals, e]
    metric = jnp.array([[dot(a * beta, b) for b in basis] for a in basis])
    bends = jnp.stack([dot(a, slope) for a in basis])
    moved = matrices.product(metric[:, :-1], spread)
    kicked = jnp.concatenate([tilt, -matrices.product(bends[None, :-1], spread) / c[None, None]])
    last = metric[:, -1] * c[None] - 1j * bends
    whole = jnp.concatenate([moved + 1j * kicked, last[:, None]], 1)
    across, followed = jax.lax.stop_gradient((whole[:-1, :-1], spread + 1j * gauge * tilt))
    angle = turned + matrices.accretive_angle(matrices.product(across, matrices.inverse(followed)))
    # It is scaled, so that float32 can square it whatever the unit of length.
    unit = jax.lax.stop_gradient(metric[-1, -1] * c)
    return matrices.root(matrices.determinant(whole / unit[None, None]), angle) * unit ** (
        len(e) / 2
    )
