"""The integral of the rays' energy under the windows: how it is sized, and how it is checked."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.failures import Failure
from ..model.job import Job
from ..model.windows import AbstractWindow
from ..numerics.matrices import AnyArray, namespace
from ..numerics.packing import pad_to
from ..rays.lattice import SENTINEL_STRIDE, Lattice
from ..rays.transport import Fan, Transport
from ..runtime.checks import as_leaf
from . import spacing
from .aliasing import aliased_share
from .checks import amplitude_failure
from .nodes import instants
from .pilot_rays import PilotRays
from .plan import RayPlan, Result, Share, tightened
from .regions import boxes, over_time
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


def _bytes_per_ray(dim: int, windows: int, times: int) -> int:
    return 20 * dim * (times * (windows + 1) + 6)


class WindowBoxes(eqx.Module):
    """The windows' boxes, and their bandwidths over log(1/tol)."""

    center: Float[AnyArray, "n windows 1 1"]
    half: Float[AnyArray, "n windows 1 1"]
    steepness: Float[AnyArray, "n windows 1 1"]

    def intensity(self, fan: Fan, cell: AnyArray = 0) -> Float[AnyArray, "windows times rays"]:
        """That of each ray that ends in a window's box."""
        inside = (abs(fan.rays.position[:, None] - self.center) <= self.half + cell).all(0)
        return inside * fan.carried[None]

    def bandwidth(self, fan: Fan, lattice: Lattice) -> Float[AnyArray, "n windows times rays"]:
        """That of ψ(q(z)) along each axis of z, as the `quadratic` of `aliased_share`."""
        xp, position = namespace(fan.carried), fan.rays.position
        slopes = [lattice.slope(position, axis)[:, None] for axis in range(len(position))]
        return xp.stack([xp.sqrt(((self.steepness * slope) ** 2).sum(0)) for slope in slopes])


def plan_energy(
    job: Job, slack: float, transport: Transport, rays: PilotRays, spectra: np.ndarray
) -> "EnergySum":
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
    per_ray = _bytes_per_ray(job.problem.dim, len(job.windows), len(times)) / 4
    spacing.require_rays([extent.support for extent in extents], steps, per_ray, _CURE)
    needed = weight.max((0, 1, 2)) > _DROPPED * tol / coarse.size
    lattice = spacing.thinned_lattice(rays, steps, needed, slack + _EXTRA_CELLS)
    allowed = _CHECK_MARGIN * max(tol, sum(errors)) * usual * np.ones((1, len(times)))
    leaves = jax.tree.map(as_leaf, (lattice.per_ray(widths), allowed, mean))
    landing = rays.stepping.schedule(times, job.derivatives)
    return EnergySum(transport, lattice, landing, job.windows, windows, *leaves)


class EnergySum(RayPlan):
    """`allowed` is the error that each window and time may have, and `mean` averages over time."""

    windows: tuple[AbstractWindow, ...] = eqx.field(static=True)
    boxes: WindowBoxes
    amplitude: Float[AnyArray, "n rays"]
    allowed: Float[AnyArray, "windows times"]
    mean: Float[AnyArray, " times"] | None

    def rounded(self, size: int) -> "EnergySum":
        lattice, amplitude = self.lattice.padded(size), pad_to(self.amplitude, (size,), last=True)
        return dataclasses.replace(self, lattice=lattice, amplitude=amplitude, steps=None)

    def read(self, y: Float[Array, " N"], fan: Fan, share: Share | None = None) -> Result:
        lattice, q = self.lattice, jnp.moveaxis(fan.rays.position, 0, -1)
        energy = fan.carried * lattice.volume[None]
        values = jnp.stack([jnp.sum(energy * window(q), 1) for window in self.windows], 1)
        if self.mean is not None:
            values = jnp.sum(self.mean[:, None] * values, 0, keepdims=True)

        fan = jax.lax.stop_gradient(fan)
        seen = self.boxes.intensity(fan) * lattice.volume[None, None]
        step, amplitude = lattice.step[:, None, None], self.amplitude[:, None, None]
        share = aliased_share(step, amplitude, self.boxes.bandwidth(fan, lattice)).sum(0)
        missed = SENTINEL_STRIDE ** len(step) * jnp.sum(seen, 2, where=lattice.sentinel[None, None])
        failure = Failure.REACH.unless(missed <= self.allowed)
        failure |= Failure.LATTICE.unless(jnp.sum(seen * share, 2) <= self.allowed)
        return values, failure | amplitude_failure(lattice, fan.start)

    @property
    def reads_windows_on_rays(self) -> bool:
        return True

    @property
    def reading_bytes(self) -> float:
        return self.lattice.size * _bytes_per_ray(len(self.lattice.step), *self.allowed.shape)
