"""How much energy the rounded edges of the data bring to the windows."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model.job import Job
from ...model.problem import scalar
from ...model.windows import AbstractWindow, Box, Grid
from ...numerics.points import spread
from ...planning.regions import boxes
from ...rays.midpoint import paths
from .data import rounded_data

_EDGE_RAYS = {1: 64, 2: 256, 3: 2048}
_EDGE_STEPS = 32
# A sharp edge also sheds faint waves in all directions, of energy O(ε). They may be left out up
# to this multiple of the tolerance, or no plane wave could be cut within earshot of a window.
_DIFFRACTION_ALLOWANCE = 100


def _targets(job: Job) -> tuple[AbstractWindow, ...]:
    if job.points is None:
        return job.windows
    # Scattered points may span no volume.
    margin = (
        0.02 * np.ptp(job.problem.waves[0].support, axis=1) * (not isinstance(job.points, Grid))
    )
    return (Box(boxes(job)[0] + np.outer(margin, [-1, 1])),)


def edge_energy(
    job: Job, edges: tuple[tuple[tuple[float, ...], ...], ...], y: Float[Array, " N"]
) -> Float[Array, ""]:
    """How much of ∫|u|²ψ/max ψ is owed to the edges that were rounded off, roughly."""
    rays = [
        _edge_rays(job, k, axis, side, edges[k][axis][side], y)
        for k in range(len(edges))
        for axis, side in np.argwhere(np.array(edges[k]) > 0).tolist()
    ]
    if not rays:
        return jnp.zeros(())
    start, heading, energy = (jnp.concatenate(part) for part in zip(*rays, strict=True))
    times = job.times if job.average is None else np.linspace(*job.average.bounds[0], 9)[1:-1]
    place = np.array(times) / (job.last_time or 1) * _EDGE_STEPS
    before = np.minimum(place.astype(int), _EDGE_STEPS - 1)
    late = (place - before)[:, None, None]
    path = paths(job.problem, _EDGE_STEPS, job.last_time, y, start, heading)[0]
    arrival = (1 - late) * path[before] + late * path[before + 1]
    seen = []
    for window in _targets(job):
        low, high = np.transpose(window.bounds)
        peak = jnp.abs(window(low + spread(256, len(low)) * (high - low))).max()
        seen.append(jnp.nansum(jnp.abs(window(arrival)) * energy[None], 1) / (peak + (peak == 0)))
    return jnp.max(jnp.stack(seen))


def _edge_rays(
    job: Job, k: int, axis: int, side: int, width: float, y: Float[Array, " N"]
) -> tuple[Float[Array, "rays n"], Float[Array, "rays n"], Float[Array, " rays"]]:
    """Start, heading and energy of the rays that the rounding of one face gets wrong."""
    wave, dim = job.problem.waves[k], job.problem.dim
    low, high = np.transpose(wave.support)
    unit = spread(_EDGE_RAYS[dim], dim)
    across, normal = 2 * unit[:, axis] - 1, np.eye(dim)[axis]
    face = low + unit * (high - low)
    face[:, axis] = wave.support[axis][side] + (1 - 2 * side) * 1e-3 * width
    area = np.prod(np.delete(high - low, axis)) / len(face)

    def data(x: Array) -> tuple[Array, tuple[Array, Array]]:
        amplitude, velocity, phase = rounded_data(wave, np.zeros((dim, 2)), x, y)
        return phase, (jnp.abs(amplitude), jnp.abs(velocity) / scalar(job.problem.speed, x, y))

    slowness, (amplitude, velocity) = jax.vmap(jax.grad(data, has_aux=True))(jnp.asarray(face))
    carrier = jnp.maximum(jnp.linalg.norm(slowness, axis=1) / job.eps, 1 / width)
    density = area * (amplitude**2 + (velocity / (job.eps * carrier)) ** 2) / len(wave._signs) ** 2
    # Within the rounding, the rays are the wave's own.
    zone = face + np.outer(3 * width * across, normal)
    lost = density * 6 * width * jax.scipy.special.erfc(3 * np.abs(across))
    # A jump holds the energy dη/(2πη²) at the extra wave number η = carrier·tan(angle).
    angle = np.pi / 2 * across
    extra = carrier * np.tan(angle)
    shed = jnp.where(jnp.abs(extra) * width > 1, density / (2 * carrier * np.sin(angle) ** 2), 0)
    heading = jnp.concatenate([slowness, slowness + job.eps * jnp.outer(extra, normal)])
    energy = jnp.concatenate([lost, shed / _DIFFRACTION_ALLOWANCE * (job.points is None)])
    ways = len(wave._signs)
    start = jnp.tile(np.concatenate([zone, face]), (ways, 1))
    return start, jnp.concatenate([s * heading for s in wave._signs]), jnp.tile(energy, ways)
