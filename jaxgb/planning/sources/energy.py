"""How the incoherent limit is sized for sources."""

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

# The lattice is that of Gaussians as fine as the windows' ripples. Their plateau is this share of
# the time across the domain, so short that their width is constant and they never diffract.
_PLATEAU_SHARE = 1e-3


def plan_source_energy(
    job: Job, ys: np.ndarray, slack: float, tol: float, spectra: Float[np.ndarray, "windows n"]
) -> SourceEnergy:
    domain, ripple = survey_domain(job, ys), spectra.max(0)
    plateau = _PLATEAU_SHARE * domain.size / domain.speed * (ripple.min() / ripple) ** 2
    width = 2 * np.pi / (ripple.min() * Band(1, 1, tol).step())
    # The stand-in frequency at which the variance c²·plateau/ω is that width's square.
    omega = domain.speeds.max() ** 2 * plateau.max() / width**2
    band = Band(omega, omega, tol)
    rays = domain.rays(np.array([domain.speed * ripple.max()]), tol, np.exp(band.cutoff))
    pilots = survey_rays(domain, rays, omega, band.cutoff, np.inf, slack)
    lattice, near, _ = size_lattice(domain, rays, pilots, Widths(plateau), band, slack)
    check_sources(job, domain, pilots[0], near, np.sqrt(job.omegas.min() * job.omegas.max()))
    nodes, basis = loss_nodes(job.problem, np.array(job.frequencies))
    lattice = lattice.with_losses_at(nodes)
    integrals = WindowIntegrals(job.windows)
    return SourceEnergy(job.problem, lattice, integrals, as_leaf(job.omegas), basis, as_leaf(width))
