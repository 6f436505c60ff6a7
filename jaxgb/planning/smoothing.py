"""The medium that beams see: a table's detail that is too fine for the wave is smoothed out.

A change δc over a depth h traps or scatters a wave of the wavenumber k only if k²·(2δc/c)·h² is
near 1 or more. Finer detail only tangles the rays. So a table with corners, or a rough one, is
smoothed over the greatest length at which all that is removed is below that bound.

The job is what is asked of the problem (`model/job.py`).
"""

import dataclasses

import numpy as np
from jaxtyping import Array, Float

from ..model.job import Job
from ..model.lookups import Lookup, kinds_read, with_tables_read
from ..model.profile import CubicLookup, bare_cubic
from ..model.smoothing import DepthLookup, Smoother, smoother_for, span_of
from ..runtime.checks import as_leaf
from ..runtime.engines import on_host
from ..scene.samplers import tables_at

# The bound on k²·(2δc/c)·h². From 0.03 to 1, the error of beams against the exact field is flat.
_MAX_TRAPPING = 0.2
# The candidate numbers of cells across a table, four to each doubling. The fewest that meet the
# bound are taken.
_CELL_COUNTS = np.round(16 * 2 ** np.arange(0, 10, 0.25)).astype(int)
# Rays that carry no wave see a table as a wave of this many radians across it would.
_RADIANS_WITHOUT_WAVE = 1e3
# A `Profile` is rough if its slope varies this many times as much as the smooth spline's does.
_ROUGHNESS_RATIO = 3.0
# A `Profile` with up to this many rows is taken as it is, since those cost few steps.
_MAX_UNSMOOTHED_ROWS = 32


def with_smooth_tables(job: Job, y: Float[np.ndarray, " N"], *, has_wave: bool = True) -> Job:
    """Return the job with each table of its speed smoothed as far as the wave allows.

    The smoothing lengths are chosen once, for the job's highest frequency. A later plan of the
    same job reuses them, so that it solves the same model.

    Args:
        job: The job whose speed may read tables.
        y: The inputs at which the tables are examined.
        has_wave: False if the rays carry no wave, so that there is no wavelength to smooth to.
    """
    speed = job.problem.speed
    kinds = kinds_read(speed)
    if not kinds:
        return job
    max_rows = max(shape.shape[0] for shape in speed.program.constant_shapes if shape.shape)
    if max_rows <= _MAX_UNSMOOTHED_ROWS and not any(kind.has_corners for kind in kinds):
        return job

    def choose_smoothers() -> list[Smoother | None]:
        lookups, typical_speed = on_host(
            lambda engine: engine.run(tables_at, job.problem, as_leaf(y))
        )
        wavenumber = 1 / (job.eps * float(typical_speed)) if has_wave else None
        return [
            _choose_smoother(lookup, wavenumber) if isinstance(lookup, DepthLookup) else None
            for lookup in lookups
        ]

    smoothers = job.choices.once("smoothing", choose_smoothers)
    if not any(smoothers):
        return job
    # The lookups are read in the order in which `tables_at` listed them.
    remaining_smoothers = iter(smoothers)

    def read(lookup: Lookup) -> Array:
        smoother = next(remaining_smoothers)
        if smoother and isinstance(lookup, DepthLookup):
            return smoother.read(lookup)
        return lookup()

    problem = dataclasses.replace(job.problem, speed=with_tables_read(speed, read))
    return dataclasses.replace(job, problem=problem)


def _choose_smoother(lookup: DepthLookup, wavenumber: float | None) -> Smoother | None:
    """Return the coarsest smoother that meets the bound, or None if the table needs none."""
    top, bottom = span_of(lookup)
    edges = lookup.edges
    table = np.asarray(lookup.table, float)
    if isinstance(lookup, CubicLookup) and len(edges) <= _MAX_UNSMOOTHED_ROWS:
        return None
    wavenumber = wavenumber or _RADIANS_WITHOUT_WAVE / (bottom - top)
    # The padding of several casts repeats the last one.
    casts = np.unique(table.reshape(-1, *table.shape[-2:]), axis=0)
    depths = np.union1d(edges[(top < edges) & (edges < bottom)], [top, bottom])
    original = bare_cubic(casts, (..., np.searchsorted(edges, depths, "right")), depths)

    def smooth_on(cell_count: int) -> tuple[Smoother, np.ndarray]:
        smoother = smoother_for(lookup, int(cell_count))
        return smoother, smoother.value(smoother.polynomials(casts), (slice(None),), depths)

    smoother, smoothed = smooth_on(_CELL_COUNTS[0])
    for cell_count in _CELL_COUNTS[1:]:
        contrast = 2 * abs(smoothed - original).max() / original.mean()
        if contrast * (wavenumber * smoother.spacing) ** 2 <= _MAX_TRAPPING:
            break
        smoother, smoothed = smooth_on(cell_count)

    def slope_variation(values: np.ndarray) -> float:
        slopes = np.diff(values) / np.diff(depths)
        return float(abs(np.diff(slopes)).sum())

    is_rough = slope_variation(original) > _ROUGHNESS_RATIO * slope_variation(smoothed)
    return smoother if lookup.has_corners or is_rough else None
