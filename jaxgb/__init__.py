"""High-frequency waves in uncertain media, by Gaussian beams and sparse grids.

Each public name is imported when it is first used, so that a program loads only what it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

# Editors and type checkers read these. A test checks that they agree with the table below.
if TYPE_CHECKING:
    from . import examples as examples
    from . import plot as plot
    from .formats.environment import read_env as read_env
    from .formats.picks import read_picks as read_picks
    from .methods.beams import Beams as Beams
    from .methods.frozen_beams import FrozenBeams as FrozenBeams
    from .methods.full_wave import FullWave as FullWave
    from .methods.limit import Rays as Rays
    from .methods.parabolic import Parabolic as Parabolic
    from .model.boundaries import Seabed as Seabed
    from .model.boundaries import Surface as Surface
    from .model.distributions import Beta as Beta
    from .model.distributions import LogNormal as LogNormal
    from .model.distributions import Normal as Normal
    from .model.distributions import Uniform as Uniform
    from .model.gridded_wave import GriddedWave as GriddedWave
    from .model.materials import HalfSpace as HalfSpace
    from .model.media import GriddedSpeed as GriddedSpeed
    from .model.picks import Picks as Picks
    from .model.problem import Problem as Problem
    from .model.problem import Wave as Wave
    from .model.profile import Profile as Profile
    from .model.random_field import RandomField as RandomField
    from .model.source import Source as Source
    from .model.wavelets import Ricker as Ricker
    from .model.windows import Box as Box
    from .model.windows import Bump as Bump
    from .model.windows import Grid as Grid
    from .model.windows import Window as Window
    from .observables.arrival_times import arrival_times as arrival_times
    from .observables.arrivals import arrivals as arrivals
    from .observables.field import field as field
    from .observables.loss import receiver_loss as receiver_loss
    from .observables.loss import transmission_loss as transmission_loss
    from .observables.qoi import qoi as qoi
    from .observables.rays import trace_rays as trace_rays
    from .observables.receivers import traces as traces
    from .observables.receivers import travel_times as travel_times
    from .runtime.batches import EvaluationError as EvaluationError
    from .runtime.checks import AccuracyWarning as AccuracyWarning
    from .runtime.processes import start_distributed as start_distributed
    from .runtime.store import StoreError as StoreError
    from .stochastic.adaptive import collocate_adaptive as collocate_adaptive
    from .stochastic.collocation import collocate as collocate
    from .stochastic.collocation import multifidelity as multifidelity
    from .stochastic.grid import SparseGrid as SparseGrid
    from .stochastic.sampling import monte_carlo as monte_carlo
    from .stochastic.surrogate import load_surrogate as load_surrogate
    from .studies.calibration import calibrate as calibrate
    from .studies.calibration import log_posterior as log_posterior
    from .studies.convergence import convergence as convergence
    from .studies.derivatives import derivatives as derivatives
    from .studies.model_error import model_error as model_error
    from .studies.regularity import regularity as regularity
    from .studies.tomography import tomography as tomography

_SUBMODULES = ("examples", "plot")
_MODULE_OF = {
    "AccuracyWarning": ".runtime.checks",
    "Beams": ".methods.beams",
    "Beta": ".model.distributions",
    "Box": ".model.windows",
    "Bump": ".model.windows",
    "EvaluationError": ".runtime.batches",
    "FrozenBeams": ".methods.frozen_beams",
    "FullWave": ".methods.full_wave",
    "Grid": ".model.windows",
    "GriddedSpeed": ".model.media",
    "GriddedWave": ".model.gridded_wave",
    "HalfSpace": ".model.materials",
    "LogNormal": ".model.distributions",
    "Normal": ".model.distributions",
    "Parabolic": ".methods.parabolic",
    "Picks": ".model.picks",
    "Problem": ".model.problem",
    "Profile": ".model.profile",
    "RandomField": ".model.random_field",
    "Rays": ".methods.limit",
    "Ricker": ".model.wavelets",
    "Seabed": ".model.boundaries",
    "Source": ".model.source",
    "SparseGrid": ".stochastic.grid",
    "StoreError": ".runtime.store",
    "Surface": ".model.boundaries",
    "Uniform": ".model.distributions",
    "Wave": ".model.problem",
    "Window": ".model.windows",
    "arrival_times": ".observables.arrival_times",
    "arrivals": ".observables.arrivals",
    "calibrate": ".studies.calibration",
    "collocate": ".stochastic.collocation",
    "collocate_adaptive": ".stochastic.adaptive",
    "convergence": ".studies.convergence",
    "derivatives": ".studies.derivatives",
    "field": ".observables.field",
    "load_surrogate": ".stochastic.surrogate",
    "log_posterior": ".studies.calibration",
    "model_error": ".studies.model_error",
    "monte_carlo": ".stochastic.sampling",
    "multifidelity": ".stochastic.collocation",
    "qoi": ".observables.qoi",
    "read_env": ".formats.environment",
    "read_picks": ".formats.picks",
    "receiver_loss": ".observables.loss",
    "regularity": ".studies.regularity",
    "start_distributed": ".runtime.processes",
    "tomography": ".studies.tomography",
    "trace_rays": ".observables.rays",
    "traces": ".observables.receivers",
    "transmission_loss": ".observables.loss",
    "travel_times": ".observables.receivers",
}

__all__ = sorted([*_SUBMODULES, *_MODULE_OF])  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(importlib.import_module(_MODULE_OF[name], __name__), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
