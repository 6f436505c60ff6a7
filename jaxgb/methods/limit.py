"""The ε → 0 limit, Q⁰ = Σ over the waves of ∫ |A0(z)·c(q)/c(z)|² ψ(q) dz."""

import functools
import itertools
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.spatial
from jaxtyping import Array, Float, Int

from ..model.windows import AbstractWindow
from ..runtime.memory import in_precision
from .base import Cost, Failure, Job, Method, Plan, tolerance
from .full_wave import FullWave
from .quadrature import time_rule, window_bandwidth
from .rays import pilot
from .rays.flow import Schedule, flow_bytes, schedule
from .rays.lattice import Lattice, aliasing, longest_step
from .rays.launch import Start, branches
from .rays.pilot import Carrier, Flight, as_leaf
from .rays.roughness import warn_if_rough
from .rays.survey import survey
from .rays.tracer import state_size, trace
from .small import AnyArray, namespace

_INSTEAD = "Use `FrozenBeams()`."


def _bytes_per_ray(dim: int, windows: int, times: int) -> int:
    """In float64, as XLA counts it."""
    return 20 * dim * (times * (windows + 1) + 6)


class EnergyCarrier(Carrier):
    """Its cargo is the rays' positions, slownesses and intensities."""

    resolution: Float[AnyArray, ""]

    def carry(
        self, y: Float[Array, " N"], start: Start, lattice: Lattice, steps: Schedule
    ) -> tuple[tuple[Array, Array, Array], Array, Array]:
        rays = trace(self.problem, y, start, steps, jnp.full_like(start.speed, self.resolution))
        first = (start.amplitude.real**2 + start.amplitude.imag**2) / start.speed**2
        return (rays.position, rays.slowness, first[None] * rays.speed**2), rays.speed, rays.error


class Windows(eqx.Module):
    """The windows' boxes, and their bandwidths over log(1/tol)."""

    center: Float[AnyArray, "n windows 1 1"]
    half: Float[AnyArray, "n windows 1 1"]
    steepness: Float[AnyArray, "n windows 1 1"]

    def seen(self, flight: Flight, cell: AnyArray = 0) -> Float[AnyArray, "windows times rays"]:
        """The intensity of each ray that ends in a window's box."""
        position, _, intensity = flight.cargo
        inside = (abs(position[:, None] - self.center) <= self.half + cell).all(0)
        return inside * intensity[None]

    def bending(self, flight: Flight, lattice: Lattice) -> Float[AnyArray, "n windows times rays"]:
        """The bandwidth of ψ(q(z)) along each axis of z, as the `quadratic` of `aliasing`."""
        position = flight.cargo[0]
        slopes = [lattice.slope(position, axis)[:, None] for axis in range(len(position))]
        xp = namespace(position)
        return xp.stack([xp.sqrt(((self.steepness * slope) ** 2).sum(0)) for slope in slopes])


class LimitPlan(Plan):
    """`allowed` is the error that each window and time may have, and `mean` averages over time."""

    carrier: EnergyCarrier
    lattice: Lattice
    steps: Schedule
    boxes: Windows
    amplitude: Float[AnyArray, "n rays"]
    allowed: Float[AnyArray, "windows times"]
    mean: Float[AnyArray, " times"] | None
    windows: tuple[AbstractWindow, ...] = eqx.field(static=True)

    def __call__(
        self, y: Float[Array, " N"]
    ) -> tuple[Float[Array, "times windows"], Int[Array, ""]]:
        flight = self.carrier.fly(y, self.lattice, self.steps)
        position, _, intensity = flight.cargo
        energy, q = intensity * self.lattice.volume[None], jnp.moveaxis(position, 0, -1)
        values = jnp.stack([jnp.sum(energy * window(q), 1) for window in self.windows], 1)
        if self.mean is not None:
            values = jnp.sum(self.mean[:, None] * values, 0, keepdims=True)

        fixed = jax.lax.stop_gradient(flight)
        seen = self.boxes.seen(fixed) * self.lattice.volume[None, None]
        step, amplitude = self.lattice.step[:, None, None], self.amplitude[:, None, None]
        share = aliasing(step, amplitude, self.boxes.bending(fixed, self.lattice)).sum(0)
        missed = 5 ** len(position) * jnp.sum(seen, 2, where=self.lattice.sentinel[None, None])
        failure = flight.failure | Failure.REACH.unless(missed <= self.allowed)
        failure |= Failure.LATTICE.unless(jnp.sum(seen * share, 2) <= self.allowed)
        return values, failure | Failure.LATTICE.unless(
            self.lattice.resolves(fixed.start.amplitude)
        )

    @property
    def cost(self) -> Cost:
        rays, dim = self.lattice.size, self.carrier.problem.dim
        reading = rays * _bytes_per_ray(dim, *self.allowed.shape)
        return Cost(
            in_precision(max(reading, flow_bytes(state_size(dim, frame=False), rays))), rays
        )


@dataclass(frozen=True, kw_only=True)
class Rays(Method):
    """The ε → 0 limit of Q, at a cost that does not depend on ε. It has no field.

    It needs smooth windows, and refuses waves that meet in a window with equal slowness, as the
    halves of two-way data do at early times: their interference does not vanish in the limit.

    Args:
        tol: The error of the integral over the rays, relative to the size of Q over the inputs:
            by default 1e-6 in float64 and 1e-3 in float32.
    """

    tol: float | None = None

    @property
    def better(self) -> Method:
        return FullWave()

    def plan(self, job: Job, pilots: Float[np.ndarray, "pilots N"], slack: float) -> Plan:
        if not job.windows:
            raise ValueError(f"`Rays()` is the limit of Q, and has no field. {_INSTEAD}")
        tol = tolerance(self.tol, 1e-6)
        # Each derivative in y is one of ψ, whose spectrum is wider.
        tol = max(tol * 0.1**job.derivatives, min(tol, tolerance(None, 1e-10) / 10))
        spectra = [window_bandwidth(window, tol) for window in job.windows]
        if any(spectrum is None for spectrum in spectra):
            raise ValueError(
                "`Rays()` needs smooth windows that vanish at the edge of their support, such as "
                f"`Bump`: rays that cross an edge make Q jump. {_INSTEAD}"
            )
        bounds, spectra = np.array([window.bounds for window in job.windows]), np.array(spectra)
        parts = bounds.mean(2), np.ptp(bounds, axis=2) / 2, spectra / -np.log(tol)
        boxes = Windows(*(as_leaf(part.T[..., None, None]) for part in parts))
        extents, _ = survey(Job(job.problem, job.eps, job.times), pilots, tol)
        carrier = EnergyCarrier(
            job.problem, tol, pilot.peak_of(extents), as_leaf(spectra.max() / 4)
        )
        coarse, times = pilot.pilot_lattice(extents, slack), pilot.pilot_times(job)
        flights, longest = pilot.fly_pilots(carrier, pilots, coarse, times, slack)

        cells = [pilot.cell_extent(coarse, flight.cargo[0])[:, None] for flight in flights]
        seen = np.array([boxes.seen(*pair) for pair in zip(flights, cells, strict=True)])
        direct = np.array([boxes.seen(flight) for flight in flights])
        floor = 1e-8 * carrier.peak**2 * np.ptp(bounds, axis=2).prod(1)[:, None]
        size = np.maximum(0.3 * (direct * coarse.volume).sum(-1).mean(0), floor)
        size = size if job.average is None else size.mean(1, keepdims=True)
        weight = seen * coarse.volume / size[..., None]
        _refuse_interference(job, coarse, flights, weight, spectra)
        felt = np.sqrt((direct * coarse.volume / size[..., None]).max((0, 1, 2)) * coarse.size)
        pilot.warn_of_cuts(extents, coarse, flights[0].start, felt, np.sqrt(tol))
        warn_if_rough(job, pilots, [flight.start for flight in flights], seen.max((1, 2)) > 0)

        bend = np.stack([boxes.bending(flight, coarse) for flight in flights], 1)
        steps, widths, error = [], [], 0.0
        share = tol / slack**4 / (len(extents) * len(bend))
        for extent, own, bent in zip(extents, *map(coarse.split, (weight, bend)), strict=True):
            used = own.max((0, 1, 2)) > 1e-3 * share / coarse.size
            own, bent = own[..., used], bent[..., used]
            least = np.minimum(extent.scale, 1 / spectra.max()) / 4
            # |A|² has twice the variance in wavenumber that A has.
            widths.append(np.sqrt(2) * np.clip(extent.bandwidth, 1e-3 / extent.scale, 0.2 / least))

            def aliased(axis: int, step: float, own=own, bent=bent, width=widths[-1]) -> float:
                return (own * aliasing(step, width[axis], bent[axis])).sum(-1).max()

            found = [
                longest_step(functools.partial(aliased, j), share, least) for j in range(len(bent))
            ]
            steps.append(np.minimum(found, extent.scale))
            error += sum(aliased(j, step) for j, step in enumerate(steps[-1]))

        mean = None
        if job.average is not None:
            fastest = max(np.nanmax(flight.start.speed) for flight in flights)
            rule = time_rule(job.average, slack * fastest * spectra.max(), tol)
            times, mean = rule.axes[0], as_leaf(rule.weights)
        per_ray = _bytes_per_ray(job.problem.dim, len(job.windows), len(times)) / 4
        cure = "Use larger windows, fewer times or a larger `tol`."
        pilot.require_rays(pilot.support_cells(extents, steps), per_ray, cure)
        needed = weight.max((0, 1, 2)) > 0.03 * tol / coarse.size
        lattice = pilot.thinned_lattice(extents, steps, coarse, needed, slack + 0.5)
        allowed = np.broadcast_to(5 * max(tol, error) * size, (len(size), len(times)))
        return LimitPlan(
            carrier,
            lattice,
            schedule(times, longest, job.derivatives),
            boxes,
            as_leaf(lattice.per_ray(widths)),
            as_leaf(allowed),
            mean,
            job.windows,
        )


def _refuse_interference(
    job: Job, lattice: Lattice, flights: list[Flight], weight: np.ndarray, spectra: np.ndarray
) -> None:
    """Raise if rays of two waves end together in a window, with slownesses that it cannot part."""
    waves = branches(job.problem)
    owner = lattice.per_ray(list(range(len(waves))))
    for flight, rays in zip(flights, weight, strict=True):
        position, slowness, _ = flight.cargo
        # Rays closer than a pilot cell, or than the window's main lobe, are not told apart.
        near_q, near_p = (
            2 * pilot.cell_extent(lattice, part).max(0) for part in (position, slowness)
        )
        frequency = (
            flight.start.sign * flight.start.speed * np.linalg.norm(flight.start.slowness, axis=0)
        )
        for k, t in np.ndindex(rays.shape[:2]):
            strong = rays[k, t] > 1e-3 / lattice.size
            if len(set(owner[strong])) < 2:
                continue
            blur = np.maximum(np.median(near_p[t, strong]), job.eps * spectra[k].max() / 30)
            columns = [position[:, t] / np.median(near_q[t, strong]), slowness[:, t] / blur]
            if job.average is not None:
                columns.append(frequency[None] / job.eps * np.ptp(job.average.bounds) / 40)
            points, density = np.concatenate(columns).T, rays[k, t] / lattice.volume
            for a, b in itertools.combinations(range(len(waves)), 2):
                one, other = (np.flatnonzero(strong & (owner == j)) for j in (a, b))
                if not (len(one) and len(other)):
                    continue
                distance, index = scipy.spatial.KDTree(points[other]).query(points[one], p=np.inf)
                overlap = np.sqrt(density[one] * density[other[index]]) * lattice.volume[one]
                # Waves that match at one point alone interfere less and less as ε → 0.
                if overlap[distance <= 1].sum() > 0.01:
                    raise ValueError(
                        "`Rays()` does not apply: two waves meet in the window with equal "
                        "slowness, as the halves of two-way data do at early times, and it would "
                        f"miss their interference. {_INSTEAD}"
                    )
