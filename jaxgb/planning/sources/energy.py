"""The incoherent limit for sources: Q = ∫∫ |a|²c²ψ(q) dθ dt, on the lattice that beams use."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model.job import Job
from ...model.windows import AbstractWindow
from ...numerics.loops import recomputed
from ...numerics.matrices import AnyArray, square
from ...rays.amplitude import amplitude_factor, frequency_power
from ...rays.point import input_failures, strengths
from ...runtime.checks import as_leaf
from ...runtime.memory import in_precision
from ..plan import Cost, Plan, Result
from ..validity.sources import check_sources
from .attenuation import loss_nodes
from .lattice import Layout, SourceLattice
from .scene import survey_scene
from .sizing import size_lattice
from .survey import survey_rays
from .widths import Band, Widths

# The lattice is that of Gaussians as fine as the windows' ripples. Their plateau is this share of
# the time across the scene, so short that their width is constant and they never diffract.
_PLATEAU_SHARE = 1e-3


def plan_source_energy(
    job: Job, ys: np.ndarray, slack: float, tol: float, spectra: Float[np.ndarray, "windows n"]
) -> "SourceEnergy":
    scene, ripple = survey_scene(job, ys), spectra.max(0)
    plateau = _PLATEAU_SHARE * scene.size / scene.speed * (ripple.min() / ripple) ** 2
    width = 2 * np.pi / (ripple.min() * Band(1, 1, tol).step())
    # The stand-in frequency at which the variance c²·plateau/ω is that width's square.
    omega = scene.speeds.max() ** 2 * plateau.max() / width**2
    band = Band(omega, omega, tol)
    rays = scene.rays(np.array([scene.speed * ripple.max()]), tol, np.exp(band.cutoff))
    pilots = survey_rays(scene, rays, omega, band.cutoff, np.inf, slack)
    lattice, near, _ = size_lattice(scene, rays, pilots, Widths(plateau), band, slack)
    check_sources(job, scene, pilots[0], near, np.sqrt(job.omegas.min() * job.omegas.max()))
    nodes, basis = loss_nodes(job.problem, np.array(job.frequencies))
    lattice = lattice.with_losses_at(nodes)
    return SourceEnergy(lattice, job.windows, as_leaf(job.omegas), basis, as_leaf(width))


class SourceEnergy(Plan):
    """`basis` is that of `loss_nodes`, and `width` the length that the lattice resolves."""

    lattice: SourceLattice
    windows: tuple[AbstractWindow, ...] = eqx.field(static=True)
    omegas: Float[AnyArray, " frequencies"]
    basis: Float[AnyArray, "frequencies nodes"]
    width: Float[AnyArray, ""]

    def __call__(self, y: Float[Array, " N"]) -> Result:
        problem = self.lattice.rays.problem

        def of_source(item: tuple[Layout, Array]) -> Result:
            layout, strength = item
            points, failure = self.lattice.points(y, layout)
            q, level = points.rows.position, layout.take_off.direction[0, layout.ray]
            blur = jnp.minimum(self.width, points.speed * layout.time)
            a = amplitude_factor(problem, points.medium(points.origin), level, points.rows, blur)
            energy = square(strength * a * points.pattern) * points.speed**2 * points.measure
            energy *= 1 if points.passage is None else points.passage.energy
            kept = jnp.exp(-2 * (self.omegas[:, None] * self.basis) @ points.rows.loss)
            return kept @ jnp.stack([energy * window(q.T) for window in self.windows], 1), failure

        items = self.lattice.layouts, strengths(problem, y)
        values, failures = jax.lax.map(recomputed(of_source, len(problem.waves)), items)
        values = values.sum(0) * self.omegas[:, None] ** (2 * frequency_power(problem))
        return values, input_failures(problem, y) | jnp.bitwise_or.reduce(failures)

    @property
    def reads_windows_on_rays(self) -> bool:
        return True

    @property
    def cost(self) -> Cost:
        tables = 16 * self.lattice.size * (len(self.omegas) + len(self.windows))
        return Cost(in_precision(self.lattice.memory + tables), self.lattice.layouts.ray.size)
