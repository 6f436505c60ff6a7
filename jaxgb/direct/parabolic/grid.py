"""Lay out the nodes in depth: enough for the water at every pilot, and absorbing layers beyond it.

From the top down, the cells are: an absorbing layer, real cells above the water, the water at the
anchor range, real cells below it, and another absorbing layer. A mirror, which is a boundary that
is soft or rigid everywhere, needs no absorbing layer.

The pilots are the sample values of y from which array sizes are planned.
"""

import math

import numpy as np
from jaxtyping import Complex

from ...numerics.packing import rounded_count
from ...planning.sources.domain import Domain
from ...runtime.checks import as_leaf, complex_dtype
from .column import STENCIL
from .sea import DepthGrid, Segments
from .survey import Survey, slowness_at

# The water's whole extent has at least this many cells, to resolve its profile at a low frequency.
_MIN_WATER_CELLS = 32
# Between the pilots, a boundary may reach further than at them by this fraction of its relief.
_RELIEF_MARGIN = 0.1
# This many real cells lie beyond a boundary's furthest depth, so that it cuts no absorbing cell.
_SPARE_CELLS = 2

# A sloping boundary passes from one cell into the next over this many cells on each side of a node,
# which keeps the field smooth in y.
_ROUNDING = 0.5
# A material whose density differs from the water's by this factor must stay sharp, like a mirror.
_MAX_ROUNDED_CONTRAST = 5.0

# The numbers of Gauss points in a cell to choose from. Range-independent water is read only once,
# so it skips the first.
_SAMPLE_COUNTS = (2, 8, 32)
# They are judged against a finer rule, of this many points,
_REFERENCE_SAMPLE_COUNT = 2 * _SAMPLE_COUNTS[-1]
# on this many cells that are spread over the depth.
_TRIAL_CELLS = 64
# A mode fills at least about this fraction of the depth.
_MODE_FRACTION = 0.25

# The absorbing layer supports grazing angles down to this fraction of the Fresnel angle 1/√(kr).
_MIN_GRAZING_FRACTION = 0.1
# Its cells must grow to this many times 1/γ, for the vertical wavenumber γ of the shallowest wave,
# since a cell absorbs best the wave with γ·|length| = 2.
_MATCHED_CELL_RADIANS = 2
# They go on growing by this many factors of e, so that this wave is not at the edge of their band.
_SPARE_E_FOLDS = 2
# The layer reflects this fraction of `tol`, since a mode meets it many times.
_REFLECTION_FRACTION = 0.01


def samples_needed(
    domain: Domain, survey: Survey, *, cell_length: float, omega: float, tol: float
) -> int:
    """Return how many points give a cell its mean, so that no phase is off by `tol`.

    A smooth profile needs few, but one that is rough within a cell needs more.
    """
    top, bottom = survey.ends[0, :, survey.anchor]
    cell_count = (bottom - top) / cell_length
    cell_tops = np.linspace(top, max(bottom - cell_length, top), _TRIAL_CELLS)[:, None]
    frequency = omega / (2 * np.pi)
    anchor_range = survey.ranges[survey.anchor]

    def mean_slowness(count: int) -> Complex[np.ndarray, " cells"]:
        points, weights = np.polynomial.legendre.leggauss(count)
        depths = np.minimum(cell_tops + cell_length * (1 + points) / 2, bottom)
        slowness = slowness_at(domain.problem, domain.ys[0], frequency, r=anchor_range, z=depths)
        return slowness @ weights / 2

    # A mode averages the errors of the cells that it fills, which are as good as random.
    cells_in_mode = max(_MODE_FRACTION * cell_count, 1)
    max_error = tol * np.sqrt(cells_in_mode) / (omega * np.ptp(survey.ranges))
    reference = mean_slowness(_REFERENCE_SAMPLE_COUNT)
    counts = _SAMPLE_COUNTS[1:] if survey.has_range_independent_water else _SAMPLE_COUNTS
    for count in counts:
        error = np.sqrt(np.mean(abs(mean_slowness(count) - reference) ** 2))
        if error <= max_error:
            return count
    return counts[-1]


def lay_grid(
    domain: Domain,
    survey: Survey,
    *,
    reference_speed: float,
    max_cell_length: float,
    samples: int,
    half_space_depth: float,
    min_wavenumber: float,
    tol: float,
) -> tuple[DepthGrid, float]:
    """Return the grid, and the length of its longest cell at any pilot.

    Args:
        domain: The sources and the receivers at each pilot.
        survey: The sea at the pilots.
        reference_speed: ω/k₀.
        max_cell_length: The longest cell that is accurate.
        samples: The result of `samples_needed`.
        half_space_depth: How far the real cells go on into a half-space.
        min_wavenumber: k₀ at the lowest frequency.
        tol: The relative error that the field may have.
    """
    # These have one value for each pilot, since the nodes move with the boundaries.
    top, bottom = survey.ends[:, :, survey.anchor].T
    water_cells = _water_cell_count(survey, max_cell_length)
    cell_lengths = (bottom - top) / water_cells
    relief_above = top - survey.ends[:, 0].min(1)
    relief_below = survey.ends[:, 1].max(1) - bottom

    # At the Fresnel angle 1/√(kr), the vertical wavenumber is 1/√(r/k).
    fresnel_length = np.sqrt(np.ptp(survey.ranges) / min_wavenumber)
    longest_absorbing_cell = _MATCHED_CELL_RADIANS * fresnel_length / _MIN_GRAZING_FRACTION
    absorbing_layer = _absorbing_layer(longest_absorbing_cell / cell_lengths.min(), tol)

    def beyond_water(relief: np.ndarray, segments: Segments | None) -> tuple[int, np.ndarray]:
        """Return the number of real cells on one side of the water, and its absorbing layer."""
        is_mirror = segments is not None and segments.sign.all()
        thickness = (1 + _RELIEF_MARGIN) * relief + (0 if is_mirror else half_space_depth)
        # A missing boundary needs room for the stencil of a point at the very edge.
        spare_cells = STENCIL if segments is None else _SPARE_CELLS
        count = math.ceil((thickness / cell_lengths).max()) + spare_cells
        return count, (absorbing_layer[:0] if is_mirror else absorbing_layer)

    surface, seabed = survey.materials
    cells_above, layer_above = beyond_water(relief_above, surface)
    cells_below, layer_below = beyond_water(relief_below, seabed)
    real_cells = cells_above + water_cells + cells_below
    # The cells that round the count up, so that nearby plans share their code, go at the bottom.
    needed_cells = len(layer_above) + real_cells + len(layer_below)
    padding_cells = rounded_count(needed_cells) - needed_cells
    # Each cell's length over that of a real one. It is complex in the absorbing layers.
    stretch = np.r_[layer_above[::-1], np.ones(real_cells + padding_cells), layer_below]
    first_real_node = len(layer_above)
    first_water_node = first_real_node + cells_above

    boundaries = domain.problem.boundaries
    sloping_sides = [boundary.side for boundary in boundaries if not boundary.flat]
    rounding = [
        _rounding(surface, may_slope=-1 in sloping_sides),
        _rounding(seabed, may_slope=1 in sloping_sides),
    ]
    is_range_independent = survey.has_range_independent_water and all(
        boundary.is_range_independent for boundary in boundaries
    )
    grid = DepthGrid(
        anchor=as_leaf(survey.ranges[survey.anchor]),
        span=as_leaf(survey.ranges[[0, -1]]),
        open_ends=as_leaf([top[0], bottom[0]]),
        anchor_nodes=as_leaf([first_water_node, first_water_node + water_cells]),
        real_nodes=as_leaf([first_real_node, first_real_node + real_cells]),
        rounding=as_leaf(rounding),
        stretch=stretch.astype(complex_dtype()),
        reference_speed=as_leaf(reference_speed),
        samples=samples,
        has_range_independent_water=survey.has_range_independent_water,
        is_range_independent=is_range_independent,
    )
    return grid, float(cell_lengths.max())


def _water_cell_count(survey: Survey, max_cell_length: float) -> int:
    """Return the cells across the water at the anchor, so that none is too long at any pilot."""
    depths = survey.ends[:, 1, survey.anchor] - survey.ends[:, 0, survey.anchor]
    extent = np.ptp(survey.ends)
    return math.ceil(depths.max() / min(max_cell_length, extent / _MIN_WATER_CELLS))


def _absorbing_layer(max_stretch: float, tol: float) -> Complex[np.ndarray, " cells"]:
    """Return complex lengths, in real cells, that grow geometrically from 1 past `max_stretch`."""
    # With the ratio q from one cell to the next, the layer reflects exp(−π²/(2 ln q)).
    log_ratio = np.pi**2 / 2 / -np.log(_REFLECTION_FRACTION * tol)
    count = max(math.ceil(np.log(max_stretch) / log_ratio), 0)
    count += math.ceil(_SPARE_E_FOLDS / log_ratio)
    # The phase of π/4 damps both the waves that propagate and the evanescent ones.
    return np.exp(log_ratio * np.arange(count) + 0.25j * np.pi)


def _rounding(segments: Segments | None, *, may_slope: bool) -> float:
    """Return one side's `rounding` for a `Column`, which is 0 if the boundary must stay sharp."""
    if not may_slope or segments is None or segments.sign.any():
        return 0.0
    has_low_contrast = (abs(np.log(segments.density)) < np.log(_MAX_ROUNDED_CONTRAST)).all()
    return _ROUNDING if has_low_contrast else 0.0
