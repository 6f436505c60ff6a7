"""The refusal of the limit ε → 0 where two waves go on interfering in it.

The limit adds the waves' energies. That is wrong if rays of two waves end at the same point with
the same slowness, since the window then does not average their cross term away. So each ray is
placed in phase space, in units of what can be told apart, and its nearest ray of another wave is
found.

Pilot rays are a coarse fan at each pilot, a sample value of y from which array sizes are planned. Q
is the observable ∫|u|²ψ dx, for a window ψ.
"""

import itertools

import numpy as np
import scipy
from jaxtyping import Float

from ...model.failures import Unsupported
from ...model.job import Job
from ..pilot_rays import PilotRays

# Rays that together hold under this fraction of Q are left out of the search.
_IGNORED_FRACTION = 1e-3
# A bump's main lobe is about this fraction of its whole spectrum.
_MAIN_LOBE_FRACTION = 1 / 30
# As a weight in time, a bump damps a beat of this many radians below 1%.
_AVERAGED_RADIANS = 40
# Waves that match at one point alone interfere less and less as ε → 0, and overlap by less than
# this fraction of Q.
_MAX_OVERLAP = 0.01


def refuse_interference(
    job: Job,
    rays: PilotRays,
    contributions: Float[np.ndarray, "pilots windows times rays"],
    spectra: np.ndarray,
) -> None:
    """Raise if rays of two waves end together in a window, with slownesses that it cannot part.

    Args:
        job: The job, for its ε and its average over time.
        rays: The pilot rays.
        contributions: Each ray's fraction of Q.
        spectra: The bandwidth of each window on each axis.
    """
    lattice = rays.lattice
    waves = range(len(lattice.points))
    wave_of_ray = lattice.per_ray(waves)
    for fan, pilot_contributions in zip(rays.fans, contributions, strict=True):
        position = fan.rays.position
        slowness = fan.rays.slowness
        position_cell = 2 * rays.cell(position).max(0)
        slowness_cell = 2 * rays.cell(slowness).max(0)
        for window, time in np.ndindex(pilot_contributions.shape[:2]):
            contribution = pilot_contributions[window, time]
            is_strong = contribution > _IGNORED_FRACTION / lattice.size
            if len(set(wave_of_ray[is_strong])) < 2:
                continue

            # Rays closer than a pilot cell, or than the window's main lobe, are not told apart.
            main_lobe = job.eps * spectra[window].max() * _MAIN_LOBE_FRACTION
            position_unit = np.median(position_cell[time, is_strong])
            slowness_unit = np.maximum(np.median(slowness_cell[time, is_strong]), main_lobe)
            coordinates = [position[:, time] / position_unit, slowness[:, time] / slowness_unit]
            if job.average is not None:
                # An average over time also parts waves of different frequencies.
                # A ray's sign is +1 if it moves along its slowness, and −1 if against it.
                omega = fan.start.sign * fan.start.frequency / job.eps
                radians = omega * np.ptp(job.average.bounds)
                coordinates.append(radians[None] / _AVERAGED_RADIANS)
            points = np.concatenate(coordinates).T

            strong_rays = [np.flatnonzero(is_strong & (wave_of_ray == wave)) for wave in waves]
            for pair in itertools.combinations(strong_rays, 2):
                if _overlap(points, contribution, lattice.volume, pair) > _MAX_OVERLAP:
                    raise Unsupported(
                        "`Rays()` does not apply: two waves meet in the window with equal "
                        "slowness, as the halves of two-way data do at early times, and it would "
                        "miss their interference. Use `FrozenBeams()`."
                    )


def _overlap(
    points: Float[np.ndarray, "rays coordinates"],
    contribution: Float[np.ndarray, " rays"],
    volume: Float[np.ndarray, " rays"],
    pair: tuple[np.ndarray, np.ndarray],
) -> float:
    """Return ∫√(ρ₁ρ₂) dz over the rays of one wave that lie within a unit of a ray of another.

    The `pair` holds the indices of each wave's rays, and ρ is their contribution per unit volume.
    """
    first, second = pair
    if not (len(first) and len(second)):
        return 0.0
    density = contribution / volume
    distance, nearest = scipy.spatial.KDTree(points[second]).query(points[first], p=np.inf)
    overlaps = np.sqrt(density[first] * density[second[nearest]]) * volume[first]
    return overlaps[distance <= 1].sum()
