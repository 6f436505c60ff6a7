"""Choose the steps in range: each as long as its rational function and the sea's variation allow.

Each zone of the track has one band of angles. Steps come in a few lengths, so that many share one
rational function. A length in a zone is called a kind of step.

`choose_steps` gives the length to take at each distance, which is enough to judge a job's cost.
`lay_steps` then puts steps end to end, and `rationals_of` gives the coefficients of each kind.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...runtime.checks import real_dtype
from .angles import Spectrum
from .rational import Rational, Steps, approximate, longest_steps
from .track import Track

# The numbers of terms to choose from. More take longer steps for their cost, where the sea allows
# it, but their sum cancels more digits than float32 has.
_TERM_COUNTS = {np.dtype(np.float64): (4, 6, 8), np.dtype(np.float32): (4, 6)}
# Apart from its solves, a step costs as much as this many more.
_STEP_OVERHEAD = 1.5
# A zone has at least this many steps, which damp the angles that it leaves out.
_MIN_STEPS = 6
# The lengths of steps differ by powers of this factor, so that there are few kinds.
_LENGTH_RATIO = 2 ** (1 / 3)
# No step is shorter than this many radians, even at a cliff.
_MIN_RADIANS = 0.5
# A step may be longer than one that the sea allows nearby, by this fraction of the distance between
# them. So a long step cannot jump over a stretch that needs short ones.
_MAX_LENGTH_GROWTH = 0.5

# Stairs are a grating. While a step spreads the band's phase by less than this, its orders fall so
# far outside the band that they are damped, and the error is of the second order in a stair.
_GRATING_SPREAD = 2.5
# A stair's height, in vertical radians, is then at most this times √tol.
_SECOND_ORDER_STAIR = 8.0
# Otherwise the error is of the first order, and the height is at most this times tol.
_FIRST_ORDER_STAIR = 2.0
# Such stairs leave the field about this times √tol off,
_STAIR_ERROR = 0.2
# on slopes of at least this much. Gentler slopes leave less, in proportion.
_FULL_ERROR_SLOPE = 0.05
# Freezing the water in each step leaves a sawtooth in the phase, which may be this times tol.
_MAX_SAWTOOTH = 2.0


class StepSizes(NamedTuple):
    """The step to take at each distance from the source, before any steps are laid.

    Attributes:
        distances: The ascending distances.
        lengths: The length of a step at each.
        zones: The zone that each is in.
        terms: The number of partial fractions in a step.
    """

    distances: Float[np.ndarray, " points"]
    lengths: Float[np.ndarray, " points"]
    zones: Int[np.ndarray, " points"]
    terms: int

    @property
    def step_count(self) -> float:
        """About how many steps a march takes."""
        return float(np.sum(np.diff(self.distances) / self.lengths[:-1]))


class StepSequence(NamedTuple):
    """The steps of a march, from the source outward.

    Attributes:
        kinds: The kind of each step. Kind 0 is kept for the first, which starts from the source.
        lengths: The length of each kind.
        zones: The zone of each kind.
        terms: The number of partial fractions in a step.
    """

    kinds: Int[np.ndarray, " steps"]
    lengths: Float[np.ndarray, " kinds"]
    zones: Int[np.ndarray, " kinds"]
    terms: int

    @property
    def edges(self) -> Float[np.ndarray, " edges"]:
        """The distances from the source at which the steps start and end."""
        return np.r_[0, np.cumsum(self.lengths[self.kinds])]


def attainable_tol(tol: float, slope: float) -> float:
    """Return the larger of `tol` and the error that the stairs of this `slope` leave.

    The angles and the depths need not be resolved more finely than that.
    """
    return max(tol, _STAIR_ERROR * np.sqrt(tol) * min(slope / _FULL_ERROR_SLOPE, 1))


def stair_limit(spectrum: Spectrum, wavenumber: float, tol: float) -> Float[np.ndarray, " zones"]:
    """Return the height of the highest stair that each zone allows."""
    return _SECOND_ORDER_STAIR * np.sqrt(tol) / (wavenumber * spectrum.typical_sine)


def _max_drift(spectrum: Spectrum, wavenumber: np.ndarray | float, tol: float) -> np.ndarray:
    """Return the error that each zone's steps may make per radian."""
    # Each doubling of the distance gets an equal part of `tol`, and the parts add in quadrature.
    doublings = len(np.unique(spectrum.receiver_distances))
    return tol / np.sqrt(doublings) / np.multiply.outer(wavenumber, spectrum.receiver_distances)


def _lengths_allowed_by_sea(
    track: Track,
    zones: Int[np.ndarray, " points"],
    spectrum: Spectrum,
    *,
    gradient: float,
    wavenumber: float,
    tol: float,
) -> Float[np.ndarray, " points"]:
    """Return the longest step that the slopes, the materials and the water allow at each point."""
    bandwidth = wavenumber * (1 - np.cos(spectrum.aperture(wavenumber)))
    by_grating = (_GRATING_SPREAD / bandwidth)[zones]
    with np.errstate(divide="ignore"):
        second_order = stair_limit(spectrum, wavenumber, tol)[zones] / track.slopes
        first_order = second_order * np.sqrt(tol) * _FIRST_ORDER_STAIR / _SECOND_ORDER_STAIR
        # In a step of the length Δr, the sawtooth is |∂k/∂r|·Δr²/8 high.
        by_water = np.sqrt(8 * _MAX_SAWTOOTH * tol / np.float64(gradient))
    by_stairs = np.maximum(np.minimum(second_order, by_grating), first_order)
    by_medium = np.where(track.material_changes, by_grating / _MIN_STEPS, by_water)
    lengths = np.maximum(np.minimum(by_stairs, by_medium), _MIN_RADIANS / wavenumber)

    # This is the minimum over all points j of lengths[j] + growth·|distance − distances[j]|.
    ramp = _MAX_LENGTH_GROWTH * track.distances
    by_points_behind = np.minimum.accumulate(lengths - ramp) + ramp
    by_points_ahead = np.minimum.accumulate((lengths + ramp)[::-1])[::-1] - ramp
    return np.minimum(by_points_behind, by_points_ahead)


def choose_steps(
    track: Track,
    spectrum: Spectrum,
    *,
    furthest: float,
    gradient: float,
    wavenumber: float,
    tol: float,
) -> StepSizes:
    """Return the sizes of the steps, for the number of terms that makes the minimum work.

    Args:
        track: The sea against the distance from the source.
        spectrum: The angles that matter in each zone.
        furthest: The distance that the march must reach.
        gradient: The maximum |∂k/∂r| in the water.
        wavenumber: k₀ at the highest frequency.
        tol: The relative error that the field may have.
    """
    # The track is cut off at the last receiver, and gains a point at the start of each zone.
    distances = np.union1d(
        track.distances[track.distances < furthest], [*spectrum.zone_starts, furthest]
    )
    index = np.searchsorted(track.distances, distances, "right") - 1
    track = Track(
        distances=distances,
        depths=track.depths[:, index],
        slopes=track.slopes[index],
        material_changes=track.material_changes[index],
    )
    zones = np.searchsorted(spectrum.zone_starts[1:], distances, "right")
    by_sea = _lengths_allowed_by_sea(
        track, zones, spectrum, gradient=gradient, wavenumber=wavenumber, tol=tol
    )

    cosine = np.cos(spectrum.aperture(wavenumber))
    max_drift = _max_drift(spectrum, wavenumber, tol)
    candidates = []
    for terms in _TERM_COUNTS[real_dtype()]:
        radians = np.maximum(longest_steps(terms, cosine, max_drift, tol), _MIN_RADIANS)
        longest = np.minimum(radians / wavenumber, spectrum.receiver_distances / _MIN_STEPS)[zones]
        # The zone's longest step is divided by the ratio until the sea allows it.
        divisions = np.ceil(np.log(np.maximum(longest / by_sea, 1)) / np.log(_LENGTH_RATIO))
        lengths = longest / _LENGTH_RATIO**divisions
        candidates.append(StepSizes(distances, lengths, zones, terms))
    return min(candidates, key=lambda sizes: sizes.step_count * (sizes.terms + _STEP_OVERHEAD))


def lay_steps(sizes: StepSizes) -> StepSequence:
    """Put steps of these sizes end to end, from the source to the last distance."""
    (lengths, zones), kind_at_point = np.unique(
        np.stack([sizes.lengths, sizes.zones]), return_inverse=True, axis=1
    )
    kind_at_point = kind_at_point.ravel()
    first_kind = kind_at_point[0]
    # A run is a stretch of points that have the same kind.
    run_ends = np.r_[np.flatnonzero(np.diff(kind_at_point)) + 1, len(kind_at_point) - 1]

    # The first step gets a copy of its kind, numbered 0, so all the other kinds move up by 1.
    run_kinds = [0]
    run_counts = [1]
    distance = lengths[first_kind]
    for end in run_ends:
        kind = kind_at_point[end - 1]
        count = max(int(np.ceil((sizes.distances[end] - distance) / lengths[kind])), 0)
        distance += count * lengths[kind]
        run_kinds.append(int(kind) + 1)
        run_counts.append(count)
    return StepSequence(
        kinds=np.repeat(run_kinds, run_counts),
        lengths=np.r_[lengths[first_kind], lengths],
        zones=np.r_[zones[first_kind], zones].astype(int),
        terms=sizes.terms,
    )


def rationals_of(
    sequence: StepSequence,
    spectrum: Spectrum,
    wavenumbers: Float[np.ndarray, " frequencies"],
    *,
    source_power: float,
    tol: float,
) -> Rational:
    """Return the coefficients of the steps, with the leading axes (frequencies, kinds).

    Args:
        sequence: The steps.
        spectrum: The angles that matter in each zone.
        wavenumbers: k₀ at each frequency.
        source_power: The power of 1/(1 + X) that the first step applies to the source.
        tol: The relative error that the field may have.
    """
    radians = np.outer(wavenumbers, sequence.lengths)
    cosine = np.cos(spectrum.aperture(wavenumbers))[:, sequence.zones]
    is_first_step = np.arange(len(sequence.lengths)) == 0
    powers = np.broadcast_to(np.where(is_first_step, source_power, 0), radians.shape)
    max_drift = _max_drift(spectrum, wavenumbers, tol)[:, sequence.zones]
    steps = Steps(radians=radians.ravel(), cosine=cosine.ravel(), power=powers.ravel())
    tables = approximate(steps, sequence.terms, max_drift.ravel(), tol)
    return Rational(*(table.reshape(*radians.shape, *table.shape[1:]) for table in tables))
