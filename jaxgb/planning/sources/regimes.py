"""The choices in which a source in free space differs from one between boundaries."""

from typing import NamedTuple

import numpy as np

from ...model.problem import ProblemSnapshot


class Regime(NamedTuple):
    """Each default tolerance is far below the beams' own error.

    Attributes:
        pilot_rays: How many each source has.
        max_fans: How many intervals of time may each have a fan of rays of their own.
        q_tol, field_tol: The defaults for Q, and for the field.
        step_fraction: A step of a ray may have this fraction of `tol` as its error in phase.
        map_step_fraction: The same for a map at one y, which need not be smooth in y.
        max_step_tol: No larger `tol` than this loosens the steps.
        unresolved_energy: The fraction that any lattice may leave unresolved.
        unfocused_bending: Where nothing focuses, the plateau is at most this fraction of 1/|∇c|.
        max_phase_error: In radians, from what rays miss of the medium. More is warned of.
    """

    pilot_rays: int
    max_fans: int
    q_tol: float
    field_tol: float
    step_fraction: float
    map_step_fraction: float
    max_step_tol: float
    unresolved_energy: float
    unfocused_bending: float
    max_phase_error: float | None


# The plateau is at most this fraction of 1/|∇c|, the time in which a ray turns by a radian.
BENDING_FRACTION = 0.7

_PLANE = Regime(
    pilot_rays=128,
    max_fans=1,
    q_tol=1e-5,
    field_tol=1e-5,
    step_fraction=0.3,
    map_step_fraction=0.3,
    max_step_tol=np.inf,
    unresolved_energy=0.0,
    # Geometrical optics is then all but exact.
    unfocused_bending=0.12,
    # u is then off by some ten percent.
    max_phase_error=0.5,
)
_SPACE = _PLANE._replace(pilot_rays=1000, q_tol=1e-4, field_tol=1e-4)
_SEA = Regime(
    # Rays part faster between boundaries.
    pilot_rays=512,
    # More gain nothing, as the rays that they add cost as much as the nodes that they save.
    max_fans=4,
    q_tol=1e-3,
    field_tol=3e-3,
    # In a sea's layers a step's estimate errs far too high: steps ten times as exact change u by
    # 0.1%.
    step_fraction=3.0,
    map_step_fraction=15.0,
    max_step_tol=1e-3,
    # That of grazing rays and corners.
    unresolved_energy=0.03,
    unfocused_bending=BENDING_FRACTION,
    # Over a long waveguide the phase drifts by radians, while the intensity stays right.
    max_phase_error=None,
)


def regime_of(problem: ProblemSnapshot) -> Regime:
    if problem.boundaries:
        return _SEA
    return _PLANE if problem.dim == 2 else _SPACE
