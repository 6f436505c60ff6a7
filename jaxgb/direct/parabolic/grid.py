"""The nodes in depth: enough for the water at every pilot, and the absorbing layers beyond it."""

import math

import numpy as np
from jaxtyping import Complex

from ...numerics.packing import rounded_count
from ...planning.sources.domain import Domain
from ...runtime.checks import as_leaf, complex_dtype
from .column import STENCIL
from .sea import DepthGrid, Segments
from .survey import Survey, slowness_at

# The water is at least so many cells deep at the anchor, for its profile at a low frequency.
_MIN_WATER_CELLS = 32
# Between the pilots, a boundary may reach further than at them by this fraction of its relief.
_SPARE_RELIEF = 0.1
# A boundary passes from one cell into the next over so many cells on each side. A mirror must stay
# sharp, as must a material whose density differs from the water's by more than this factor.
_ROUNDING = 0.5
_MAX_ROUNDED_CONTRAST = 5.0
# The numbers of points in a cell to choose from, and the cells on which they are tried. Water that
# is read only once takes the second at least.
_SAMPLES = (2, 8, 32)
_TRIAL_CELLS = 64
# A mode fills at least about this fraction of the depth.
_MODE_FRACTION = 0.25
# The absorbing layer serves grazing angles down to this fraction of the Fresnel angle 1/√(kr).
_LEAST_GRAZING = 0.1
# It reflects this fraction of `tol`, since a mode meets it many times.
_REFLECTION_FRACTION = 0.01


def _absorbing_layer(longest: float, tol: float) -> Complex[np.ndarray, " cells"]:
    """Lengths from 1 to the `longest`. With the ratio q they reflect exp(−π²/2 ln q)."""
    growth = np.pi**2 / 2 / -np.log(_REFLECTION_FRACTION * tol)
    count = max(math.ceil(np.log(longest) / growth), 0) + math.ceil(2 / growth)
    return np.exp(growth * np.arange(count) + 0.25j * np.pi)


def _rounding(may_slope: bool, segments: Segments | None) -> float:
    if not may_slope or segments is None or segments.sign.any():
        return 0.0
    return _ROUNDING * bool((abs(np.log(segments.density)) < np.log(_MAX_ROUNDED_CONTRAST)).all())


def water_cells(survey: Survey, cell: float) -> int:
    """At the anchor, so that no pilot's cell is longer than this."""
    depths = survey.ends[:, 1, survey.anchor] - survey.ends[:, 0, survey.anchor]
    extent = np.ptp(survey.ends)
    return math.ceil(depths.max() / min(cell, extent / _MIN_WATER_CELLS))


def samples_needed(domain: Domain, survey: Survey, cell: float, omega: float, tol: float) -> int:
    """How many points give a cell its mean, so that a rough profile moves no phase by `tol`."""
    top, bottom = survey.ends[0, :, survey.anchor]
    cells = (bottom - top) / cell
    starts = np.linspace(top, max(bottom - cell, top), _TRIAL_CELLS)[:, None]
    place = domain.problem, domain.ys[0], omega / (2 * np.pi), survey.ranges[survey.anchor]

    def means(count: int) -> Complex[np.ndarray, " cells"]:
        points, weights = np.polynomial.legendre.leggauss(count)
        return (
            slowness_at(*place, np.minimum(starts + cell * (1 + points) / 2, bottom)) @ weights / 2
        )

    # A mode averages the errors of the cells that it fills, which are as good as random.
    allowed = tol * np.sqrt(max(_MODE_FRACTION * cells, 1)) / (omega * np.ptp(survey.ranges))
    finest, counts = means(2 * _SAMPLES[-1]), _SAMPLES[1:] if survey.has_level_water else _SAMPLES
    errors = (np.sqrt(np.mean(abs(means(count) - finest) ** 2)) for count in counts)
    return next(
        (n for n, error in zip(counts, errors, strict=True) if error <= allowed), counts[-1]
    )


def lay_grid(
    domain: Domain,
    survey: Survey,
    *,
    speed: float,
    cell: float,
    samples: int,
    buffer: float,
    wavenumber: float,
    tol: float,
) -> tuple[DepthGrid, float]:
    """The grid, and its longest cell at a pilot.

    Args:
        speed: ω/k₀.
        cell: The longest cell that is accurate.
        samples: From `samples_needed`.
        buffer: How far the real cells go on into a half-space.
        wavenumber: The least of any frequency.
    """
    top, bottom = survey.ends[:, :, survey.anchor].T
    count = water_cells(survey, cell)
    cells = (bottom - top) / count
    reliefs = top - survey.ends[:, 0].min(1), survey.ends[:, 1].max(1) - bottom
    fresnel_length = np.sqrt(np.ptp(survey.ranges) / wavenumber)
    layer = _absorbing_layer(2 * fresnel_length / _LEAST_GRAZING / cells.min(), tol)

    real, layers = [], []
    for relief, segments in zip(reliefs, survey.materials, strict=True):
        is_mirror = segments is not None and segments.sign.all()
        depth = (1 + _SPARE_RELIEF) * relief + (0 if is_mirror else buffer)
        # A missing boundary needs room for the stencil of a point at the very edge.
        real.append(math.ceil((depth / cells).max()) + (STENCIL if segments is None else 2))
        layers.append(layer[:0] if is_mirror else layer)
    # The cells that round the count up, so that nearby plans share their code, go at the bottom.
    total = count + sum(real) + sum(map(len, layers))
    real_cells = count + sum(real) + rounded_count(total) - total
    first = len(layers[0])
    sloping = [wall.side for wall in domain.problem.boundaries if not wall.flat]
    slopes = [side in sloping for side in (-1, 1)]
    grid = DepthGrid(
        anchor=as_leaf(survey.ranges[survey.anchor]),
        span=as_leaf(survey.ranges[[0, -1]]),
        open_ends=as_leaf([top[0], bottom[0]]),
        anchor_nodes=as_leaf([first + real[0], first + real[0] + count]),
        real_nodes=as_leaf([first, first + real[0] + count + real[1]]),
        rounding=as_leaf([_rounding(*side) for side in zip(slopes, survey.materials, strict=True)]),
        stretch=np.r_[layers[0][::-1], np.ones(real_cells), layers[1]].astype(complex_dtype()),
        speed=as_leaf(speed),
        samples=samples,
        has_level_water=survey.has_level_water,
        is_range_independent=survey.has_level_water
        and all(wall.is_range_independent for wall in domain.problem.boundaries),
    )
    return grid, float(cells.max())
