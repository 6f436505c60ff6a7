"""The tuned numbers that differ between a source in the plane, one in space, and one in a sea.

The lattice is the set of points (direction, time) on the rays that each carry one Gaussian. Pilot
rays are a coarse fan at each pilot, a sample value of y from which array sizes are planned.
"""

from typing import NamedTuple

import numpy as np

from ...model.problem import ProblemSnapshot


class Regime(NamedTuple):
    """The numbers for one kind of problem. Each default tolerance is far below the beams' error.

    Attributes:
        pilot_rays: How many rays each source has in the coarse fan that sizes its lattice.
        max_fans: How many intervals of time may each have a fan of rays of their own.
        q_tol: The default `tol` for Q.
        field_tol: The default `tol` for the field.
        step_fraction: A step of a ray may have this fraction of `tol` as its error in phase.
        map_step_fraction: The same for a field on a grid at one y, which need not be smooth in y.
        max_step_tol: A `tol` above this loosens the steps no further.
        unresolved_energy: The fraction of the energy that any lattice may leave unresolved.
        unfocused_bending: It takes the place of `BENDING_FRACTION` where nothing focuses the rays.
        max_phase_error: Warn if the detail of the medium that rays miss shifts the phase by more
            radians than this. If it is None, there is no such warning.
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


# The plateau of the Gaussians' widths (see `Widths`) is at most this fraction of 1/|∇c|, the time
# in which a ray turns by a radian.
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
    # Where nothing focuses, geometrical optics is all but exact, and narrow Gaussians tend to it.
    unfocused_bending=0.12,
    # At this error, u is off by some ten percent.
    max_phase_error=0.5,
)
_SPACE = _PLANE._replace(pilot_rays=1000, q_tol=1e-4, field_tol=1e-4)
_SEA = Regime(
    # Rays diverge faster between boundaries.
    pilot_rays=512,
    # More fans gain nothing, as the rays that they add cost as much as the nodes that they save.
    max_fans=4,
    q_tol=1e-3,
    field_tol=3e-3,
    # In a sea's layers a step's error estimate is far too high: steps ten times as exact change u
    # by 0.1%.
    step_fraction=3.0,
    map_step_fraction=15.0,
    max_step_tol=1e-3,
    # No lattice resolves the rays that graze a boundary or meet a corner.
    unresolved_energy=0.03,
    unfocused_bending=BENDING_FRACTION,
    # Over a long waveguide the phase drifts by radians, while the intensity stays right.
    max_phase_error=None,
)


def regime_of(problem: ProblemSnapshot) -> Regime:
    """Return the numbers for a sea if the problem has boundaries, and else those for free space."""
    if problem.boundaries:
        return _SEA
    return _PLANE if problem.dim == 2 else _SPACE
