"""High-frequency waves in uncertain media, by Gaussian beams and sparse grids."""

from . import examples, plot
from .formats.environment import read_env
from .formats.picks import read_picks
from .methods.beams import Beams
from .methods.frozen_beams import FrozenBeams
from .methods.full_wave import FullWave
from .methods.limit import Rays
from .methods.parabolic import Parabolic
from .model.boundaries import Seabed, Surface
from .model.distributions import Beta, LogNormal, Normal, Uniform
from .model.gridded_wave import GriddedWave
from .model.materials import HalfSpace
from .model.media import GriddedSpeed
from .model.picks import Picks
from .model.problem import Problem, Wave
from .model.profile import Profile
from .model.random_field import RandomField
from .model.source import Source
from .model.wavelets import Ricker
from .model.windows import Box, Bump, Grid, Window
from .observables.arrival_times import arrival_times
from .observables.arrivals import arrivals
from .observables.field import field
from .observables.loss import receiver_loss, transmission_loss
from .observables.qoi import qoi
from .observables.rays import trace_rays
from .observables.receivers import traces, travel_times
from .runtime.batches import EvaluationError
from .runtime.checks import AccuracyWarning
from .runtime.processes import start_distributed
from .runtime.store import StoreError
from .stochastic.adaptive import collocate_adaptive
from .stochastic.collocation import collocate, multifidelity
from .stochastic.grid import SparseGrid
from .stochastic.sampling import monte_carlo
from .stochastic.surrogate import load_surrogate
from .studies.calibration import calibrate, log_posterior
from .studies.convergence import convergence
from .studies.derivatives import derivatives
from .studies.model_error import model_error
from .studies.regularity import regularity
from .studies.tomography import tomography

__all__ = [
    "AccuracyWarning",
    "Beams",
    "Beta",
    "Box",
    "Bump",
    "EvaluationError",
    "FrozenBeams",
    "FullWave",
    "Grid",
    "GriddedSpeed",
    "GriddedWave",
    "HalfSpace",
    "LogNormal",
    "Normal",
    "Picks",
    "Parabolic",
    "Problem",
    "Profile",
    "RandomField",
    "Rays",
    "Ricker",
    "Seabed",
    "Source",
    "SparseGrid",
    "StoreError",
    "Surface",
    "Uniform",
    "Wave",
    "Window",
    "arrival_times",
    "arrivals",
    "calibrate",
    "collocate",
    "collocate_adaptive",
    "convergence",
    "derivatives",
    "examples",
    "field",
    "load_surrogate",
    "log_posterior",
    "model_error",
    "monte_carlo",
    "multifidelity",
    "plot",
    "qoi",
    "read_env",
    "read_picks",
    "receiver_loss",
    "regularity",
    "start_distributed",
    "tomography",
    "trace_rays",
    "traces",
    "transmission_loss",
    "travel_times",
]
