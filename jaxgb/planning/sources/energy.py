"""Size the limit of Q as ε → 0 for point sources, in which rays add up without interference.

The limit has no wavelength to resolve, only the windows. So it borrows the lattice of Gaussians
that are as fine as the windows' finest detail, at a stand-in frequency that gives them that width.

Q is the observable ∫|u|²ψ dx, for a window ψ. The lattice is the set of points (direction, time) on
the rays that each carry one Gaussian.
"""

import numpy as np
from jaxtyping import Float

from ...beams.widths import Widths
from ...model.job import Job
from ...pipeline.energy import SourceEnergy, WindowIntegrals
from ...runtime.checks import as_leaf
from ..validity.sources import check_sources
from .attenuation import loss_nodes
from .band import Band
from .domain import survey_domain
from .sizing import size_lattice
from .survey import survey_rays

# The Gaussians' plateau, the time that caps their width, is this fraction of the time across the
# domain. That is so short that their width is constant, and they never diffract.
_PLATEAU_FRACTION = 1e-3


def plan_source_energy(
    job: Job,
    ys: np.ndarray,
    safety_factor: float,
    tol: float,
    spectra: Float[np.ndarray, "windows n"],
) -> SourceEnergy:
    """Return the plan for the limit of Q.

    Args:
        job: The windows and the frequencies.
        ys: The pilots, which are the values of y that stand for the inputs' range.
        safety_factor: 1 at first, and larger after a plan has failed its checks.
        tol: The relative error that the lattice may add.
        spectra: The bandwidth of each window on each axis, as a wavenumber.
    """
    domain = survey_domain(job, ys)
    bandwidth = spectra.max(0)
    # On each axis a Gaussian's width goes as the root of its plateau, and should go as 1/bandwidth.
    plateau = _PLATEAU_FRACTION * domain.size / domain.speed * (bandwidth.min() / bandwidth) ** 2
    # The step in widths depends on `tol` alone.
    # A `Band` holds frequencies and a tolerance. Its `cutoff` is the least log amplitude kept.
    step_in_widths = Band(lowest=1, highest=1, tol=tol).step()
    width = 2 * np.pi / (bandwidth.min() * step_in_widths)
    # The stand-in frequency at which the variance c²·plateau/ω is that width's square.
    omega = domain.speeds.max() ** 2 * plateau.max() / width**2
    band = Band(lowest=omega, highest=omega, tol=tol)

    rays = domain.rays(
        omegas=np.array([domain.speed * bandwidth.max()]),
        step_error=tol,
        min_amplitude=np.exp(band.cutoff),
    )
    samples, pilot_fans = survey_rays(
        domain, rays, omega=omega, cutoff=band.cutoff, until=np.inf, safety_factor=safety_factor
    )
    sized = size_lattice(
        domain,
        rays,
        pilots=(samples, pilot_fans),
        widths=Widths(plateau),
        band=band,
        safety_factor=safety_factor,
    )
    check_sources(job, domain, samples, sized.near, np.sqrt(job.omegas.min() * job.omegas.max()))
    nodes, basis = loss_nodes(job.problem, np.array(job.frequencies))
    lattice = sized.lattice.with_losses_at(nodes)
    integrals = WindowIntegrals(job.windows)
    return SourceEnergy(job.problem, lattice, integrals, as_leaf(job.omegas), basis, as_leaf(width))
