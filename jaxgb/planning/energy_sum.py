"""The integral of the rays' energy under the windows: how it is sized."""

import functools

import jax
import numpy as np

from ..beams.transport import Transport
from ..model.job import Job
from ..numerics.matrices import AnyArray
from ..pipeline.aliasing import aliased_share
from ..pipeline.energy import EnergySum, WindowBoxes, WindowIntegrals, energy_bytes_per_ray
from ..runtime.checks import as_leaf
from . import spacing
from .nodes import instants
from .pilot_rays import PilotRays
from .regions import boxes, over_time
from .slack import tightened
from .validity.cuts import warn_of_cuts
from .validity.interference import refuse_interference
from .validity.roughness import warn_if_rough

# The usual Q is this share of the energy in a window's box: about the mean of a bump over its box.
_BUMP_MEAN = 0.3
# A window that sees less than this share of the largest intensity counts as not reached.
_FAINTEST = 1e-8
# Rays are not traced if all the pilot rays as faint as they are hold under this share of `tol`.
# Under the second share, they are not even asked about the step.
_DROPPED, _IGNORED = 0.03, 1e-3
# The finest step is this share of the amplitude's scale, or of the window's finest ripple.
_FINEST_STEP = 0.25
# A rough amplitude has no bandwidth. It is given this much over the finest step, which that step
# resolves to rounding.
_MOST_BANDWIDTH = 0.2
# The check allows this many times the planned error, for the values of y between the pilots.
_CHECK_MARGIN = 5
# A ray has no width, unlike a beam, so the lattice is kept this many pilot cells further out.
_EXTRA_CELLS = 0.5
_CURE = "Use larger windows, fewer times or a larger `tol`."


def plan_energy(
    job: Job, slack: float, transport: Transport, rays: PilotRays, spectra: np.ndarray
) -> EnergySum:
    """Size the integral for a transport that carries the intensity. `spectra` are the windows'."""
    tol, bounds, coarse, extents = transport.launch.tol, boxes(job), rays.lattice, rays.extents
    parts = bounds.mean(2), np.ptp(bounds, axis=2) / 2, spectra / -np.log(tol)
    windows = WindowBoxes(*(as_leaf(part.T[..., None, None]) for part in parts))

    # What the pilots measure: each ray's share of the usual Q, if any of its cell is in a box.
    near = np.array([windows.intensity(f, rays.cell(f.rays.position)[:, None]) for f in rays.fans])
    energy = np.array([windows.intensity(fan) for fan in rays.fans]) * coarse.volume
    floor = _FAINTEST * transport.launch.peak**2 * np.ptp(bounds, axis=2).prod(1)[:, None]
    usual = over_time(job, np.maximum(_BUMP_MEAN * energy.sum(-1).mean(0), floor))
    weight = near * coarse.volume / usual[..., None]
    refuse_interference(job, rays, weight, spectra)
    heights = np.sqrt((energy / usual[..., None]).max((0, 1, 2)) * coarse.size)
    warn_of_cuts(rays, heights, np.sqrt(tol))
    warn_if_rough(job, rays, near.max((1, 2)) > 0)

    # The lattice, which must resolve |A|² and ψ(q(z)).
    ripples = np.stack([windows.bandwidth(fan, coarse) for fan in rays.fans], 1)
    share, found = tightened(tol, slack) / (len(extents) * job.problem.dim), []

    def aliased(own: AnyArray, ripple: AnyArray, width: AnyArray, axis: int, step: float) -> float:
        return (own * aliased_share(step, width[axis], ripple[axis])).sum(-1).max()

    for extent, own, ripple in zip(extents, *map(coarse.split, (weight, ripples)), strict=True):
        used = own.max((0, 1, 2)) > _IGNORED * share / coarse.size
        least = np.full(job.problem.dim, _FINEST_STEP * min(extent.scale, 1 / spectra.max()))
        # |A|² has twice the variance in wavenumber that A has, which must not be zero.
        width = np.sqrt(2) * np.clip(extent.bandwidth, 1e-3 / extent.scale, _MOST_BANDWIDTH / least)
        error = functools.partial(aliased, own[..., used], ripple[..., used], width)
        found.append((*spacing.longest_steps(error, share, least, extent.scale), width))
    steps, errors, widths = map(list, zip(*found, strict=True))

    fastest = max(np.nanmax(fan.start.speed) for fan in rays.fans)
    times, mean = instants(job, slack * fastest * spectra.max(), tol)
    # Thinning keeps about a quarter of the supports.
    per_ray = energy_bytes_per_ray(job.problem.dim, len(job.windows), len(times)) / 4
    spacing.require_rays([extent.support for extent in extents], steps, per_ray, _CURE)
    needed = weight.max((0, 1, 2)) > _DROPPED * tol / coarse.size
    lattice = spacing.thinned_lattice(rays, steps, needed, slack + _EXTRA_CELLS)
    allowed = _CHECK_MARGIN * max(tol, sum(errors)) * usual * np.ones((1, len(times)))
    leaves = jax.tree.map(as_leaf, (lattice.per_ray(widths), allowed, mean))
    landing = rays.stepping.schedule(times, job.derivatives)
    return EnergySum(transport, lattice, landing, WindowIntegrals(job.windows), windows, *leaves)
