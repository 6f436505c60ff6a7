"""The steps in range: each as long as its rational function, and the sea's variation, allow.

Each zone of the way has one band of angles. Steps come in a few lengths, so that many share one
rational function.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...runtime.checks import real_dtype
from .angles import Spectrum
from .rational import Rational, Steps, approximate, longest_steps
from .way import Way

# The numbers of terms to choose from. More take longer steps for their cost, where the sea allows
# it, but their sum cancels more digits than float32 has.
_TERMS = {np.dtype(np.float64): (4, 6, 8), np.dtype(np.float32): (4, 6)}
# The work of a step beside its solves, in solves.
_STEP_OVERHEAD = 1.5
# A zone has at least so many steps, which damp the angles that it leaves out.
_MIN_STEPS = 6
# The lengths of steps differ by this factor.
_LENGTH_RATIO = 2 ** (1 / 3)
# No step is shorter than this many radians, even at a cliff.
_MIN_RADIANS = 0.5
# A step may be longer than one that the sea allows nearby, by this fraction of the way between.
_GROWTH = 0.5
# Stairs are a grating. While a step spreads the band's phase by less than this, its orders fall so
# far outside the band that they are damped, and the error is of the second order in a stair.
_GRATING_SPREAD = 2.5
# A stair's height, in vertical radians, is then at most this times √tol.
_SECOND_ORDER_STAIR = 8.0
# Otherwise it is at most this times tol.
_FIRST_ORDER_STAIR = 2.0
# Such stairs leave the field about this times √tol off, on slopes of at least this much.
_STAIR_ERROR = 0.2
_FULL_SLOPE = 0.05
# The sawtooth in the phase that freezing the water in each step leaves, over tol.
_WATER_FACTOR = 2.0


class Lattice(NamedTuple):
    """`lengths` and `zones` are those of each kind of step. Kind 0 is the step from the source."""

    kinds: Int[np.ndarray, " steps"]
    lengths: Float[np.ndarray, " kinds"]
    zones: Int[np.ndarray, " kinds"]
    terms: int

    @property
    def edges(self) -> Float[np.ndarray, " edges"]:
        return np.r_[0, np.cumsum(self.lengths[self.kinds])]


def with_stairs(tol: float, slope: float) -> float:
    """The error that the stairs leave, or `tol`. The rest need not be resolved more finely."""
    return max(tol, _STAIR_ERROR * np.sqrt(tol) * min(slope / _FULL_SLOPE, 1))


def stair_limit(spectrum: Spectrum, wavenumber: float, tol: float) -> Float[np.ndarray, " zones"]:
    """The height of the highest stair that each zone allows."""
    return _SECOND_ORDER_STAIR * np.sqrt(tol) / (wavenumber * spectrum.typical_sine)


def _allowed_by_sea(
    way: Way, zones: np.ndarray, spectrum: Spectrum, gradient: float, wavenumber: float, tol: float
) -> Float[np.ndarray, " points"]:
    """The longest step at each distance. `gradient` is the largest |∂k/∂r| in the water."""
    band = wavenumber * (1 - np.cos(spectrum.aperture(wavenumber)))
    no_grating = (_GRATING_SPREAD / band)[zones]
    with np.errstate(divide="ignore"):
        second_order = stair_limit(spectrum, wavenumber, tol)[zones] / way.slopes
        first_order = second_order * np.sqrt(tol) * _FIRST_ORDER_STAIR / _SECOND_ORDER_STAIR
        by_water = np.sqrt(8 * _WATER_FACTOR * tol / np.float64(gradient))
    allowed = np.maximum(np.minimum(second_order, no_grating), first_order)
    allowed = np.minimum(allowed, np.where(way.changes, no_grating / _MIN_STEPS, by_water))
    allowed, ramp = np.maximum(allowed, _MIN_RADIANS / wavenumber), _GROWTH * way.distances
    after = np.minimum.accumulate(allowed - ramp) + ramp
    return np.minimum(after, np.minimum.accumulate((allowed + ramp)[::-1])[::-1] - ramp)


def _drift(spectrum: Spectrum, wavenumber: np.ndarray | float, tol: float) -> np.ndarray:
    """The error that each zone's steps may make in a radian. The doublings share `tol`."""
    doublings = len(np.unique(spectrum.distances))
    return tol / np.sqrt(doublings) / np.multiply.outer(wavenumber, spectrum.distances)


class StepSizes(NamedTuple):
    """The step to take at each of the `distances`, before any lattice is laid."""

    distances: Float[np.ndarray, " points"]
    lengths: Float[np.ndarray, " points"]
    zones: Int[np.ndarray, " points"]
    terms: int

    @property
    def total(self) -> float:
        return float(np.sum(np.diff(self.distances) / self.lengths[:-1]))


def choose_steps(
    way: Way, spectrum: Spectrum, reach: float, gradient: float, wavenumber: float, tol: float
) -> StepSizes:
    """Those of the number of terms that is the least work."""
    distances = np.union1d(way.distances[way.distances < reach], [*spectrum.starts, reach])
    rows = np.searchsorted(way.distances, distances, "right") - 1
    way = Way(distances, way.depths[:, rows], way.slopes[rows], way.changes[rows])
    zones = np.searchsorted(spectrum.starts[1:], distances, "right")
    allowed = _allowed_by_sea(way, zones, spectrum, gradient, wavenumber, tol)
    cosine = np.cos(spectrum.aperture(wavenumber))
    drift, options = _drift(spectrum, wavenumber, tol), []
    for terms in _TERMS[real_dtype()]:
        longest = np.maximum(longest_steps(terms, cosine, drift, tol), _MIN_RADIANS) / wavenumber
        longest = np.minimum(longest, spectrum.distances / _MIN_STEPS)[zones]
        rungs = np.ceil(np.log(np.maximum(longest / allowed, 1)) / np.log(_LENGTH_RATIO))
        options.append(StepSizes(distances, longest / _LENGTH_RATIO**rungs, zones, terms))
    return min(options, key=lambda sizes: sizes.total * (sizes.terms + _STEP_OVERHEAD))


def lay_steps(sizes: StepSizes) -> Lattice:
    table, kind_at = np.unique(np.stack([sizes.lengths, sizes.zones]), return_inverse=True, axis=1)
    kind_at = kind_at.ravel()
    run_ends = np.r_[np.flatnonzero(np.diff(kind_at)) + 1, len(kind_at) - 1]
    kinds, counts, distance = [0], [1], table[0, kind_at[0]]
    for end in run_ends:
        kind = kind_at[end - 1]
        count = max(int(np.ceil((sizes.distances[end] - distance) / table[0, kind])), 0)
        distance += count * table[0, kind]
        kinds.append(int(kind) + 1)
        counts.append(count)
    lengths, zones = np.column_stack([table[:, kind_at[0]], table])
    return Lattice(np.repeat(kinds, counts), lengths, zones.astype(int), sizes.terms)


def rationals_of(
    lattice: Lattice, spectrum: Spectrum, wavenumbers: np.ndarray, power: float, tol: float
) -> Rational:
    """For each frequency and each kind. The first step has the source's `power` of 1 + X."""
    radians = np.outer(wavenumbers, lattice.lengths)
    cosine = np.cos(spectrum.aperture(wavenumbers))[:, lattice.zones]
    powers = np.broadcast_to(power * (np.arange(len(lattice.lengths)) == 0), radians.shape)
    drift = _drift(spectrum, wavenumbers, tol)[:, lattice.zones]
    steps = Steps(radians.ravel(), cosine.ravel(), powers.ravel())
    tables = approximate(steps, lattice.terms, drift.ravel(), tol)
    return Rational(*(table.reshape(*radians.shape, *table.shape[1:]) for table in tables))
