"""The refusal of the limit ε → 0 where two waves go on interfering in it."""

import itertools

import numpy as np
import scipy.spatial

from ...model.failures import Unsupported
from ...model.job import Job
from ..pilot_rays import PilotRays

# Rays that together hold under this share of Q are left out of the search.
_FAINT = 1e-3
# A bump's main lobe is about this share of its whole spectrum, and as a weight in time it damps a
# beat of this many radians below 1%.
_MAIN_LOBE, _AVERAGED_RADIANS = 1 / 30, 40
# Waves that match at one point alone interfere less and less as ε → 0, and overlap by less.
_MOST_OVERLAP = 0.01


def refuse_interference(job: Job, rays: PilotRays, weight: np.ndarray, spectra: np.ndarray) -> None:
    """Raise if rays of two waves end together in a window, with slownesses that it cannot part.

    `weight` is each ray's share of Q, for each pilot, window and time.
    """
    lattice, waves = rays.lattice, range(len(rays.lattice.points))
    owner = lattice.per_ray(waves)
    for fan, shares in zip(rays.fans, weight, strict=True):
        position, slowness = fan.rays.position, fan.rays.slowness
        # Rays closer than a pilot cell, or than the window's main lobe, are not told apart.
        near_q, near_p = (2 * rays.cell(part).max(0) for part in (position, slowness))
        for k, t in np.ndindex(shares.shape[:2]):
            strong = shares[k, t] > _FAINT / lattice.size
            if len(set(owner[strong])) < 2:
                continue
            blur = np.maximum(np.median(near_p[t, strong]), job.eps * spectra[k].max() * _MAIN_LOBE)
            columns = [position[:, t] / np.median(near_q[t, strong]), slowness[:, t] / blur]
            if job.average is not None:
                turn = fan.start.sign * fan.start.frequency / job.eps * np.ptp(job.average.bounds)
                columns.append(turn[None] / _AVERAGED_RADIANS)
            points, density = np.concatenate(columns).T, shares[k, t] / lattice.volume
            for a, b in itertools.combinations(waves, 2):
                one, other = (np.flatnonzero(strong & (owner == j)) for j in (a, b))
                if not (len(one) and len(other)):
                    continue
                distance, index = scipy.spatial.KDTree(points[other]).query(points[one], p=np.inf)
                overlap = np.sqrt(density[one] * density[other[index]]) * lattice.volume[one]
                if overlap[distance <= 1].sum() > _MOST_OVERLAP:
                    raise Unsupported(
                        "`Rays()` does not apply: two waves meet in the window with equal "
                        "slowness, as the halves of two-way data do at early times, and it would "
                        "miss their interference. Use `FrozenBeams()`."
                    )
