"""The medium that beams see: a table's detail that is too fine for the wave is smoothed out.

A change δc over a depth h traps or scatters a wave of the wavenumber k only if k²·(2δc/c)·h² is
near 1 or more. Finer detail only tangles the rays. So a table with corners, or a rough one, is
smoothed over the greatest length at which all that is removed is below that bound.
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
# The cells across a table, of which the fewest that meet the bound are taken.
_CELLS = np.round(16 * 2 ** np.arange(0, 10, 0.25)).astype(int)
# Rays that carry no wave see a table as a wave of this many radians across it would.
_RADIANS_WITHOUT_WAVE = 1e3
# A `Profile` is rough if its slope varies this many times as much as the smooth spline's does.
_ROUGH = 3.0
# One with up to this many rows is taken as it is, since those cost few steps.
_FEW_ROWS = 32


def with_smooth_tables(job: Job, y: Float[np.ndarray, " N"], *, has_wave: bool = True) -> Job:
    """The lengths are chosen once, at this y, for the job's highest frequency."""
    speed = job.problem.speed
    if not (kinds := kinds_read(speed)):
        return job
    rows = max(shape.shape[0] for shape in speed.program.constant_shapes if shape.shape)
    if rows <= _FEW_ROWS and not any(kind.has_corners for kind in kinds):
        return job

    def choose() -> list[Smoother | None]:
        lookups, usual_speed = on_host(
            lambda engine: engine.run(tables_at, job.problem, as_leaf(y))
        )
        wavenumber = 1 / (job.eps * float(usual_speed)) if has_wave else None
        return [
            _smoother(each, wavenumber) if isinstance(each, DepthLookup) else None
            for each in lookups
        ]

    smoothers = job.choices.once("smoothing", choose)
    if not any(smoothers):
        return job
    remaining = iter(smoothers)

    def read(lookup: Lookup) -> Array:
        smoother = next(remaining)
        return smoother.read(lookup) if smoother and isinstance(lookup, DepthLookup) else lookup()

    problem = dataclasses.replace(job.problem, speed=with_tables_read(speed, read))
    return dataclasses.replace(job, problem=problem)


def _smoother(lookup: DepthLookup, wavenumber: float | None) -> Smoother | None:
    """None if the table is smooth enough as it is."""
    (low, high), edges, table = span_of(lookup), lookup.edges, np.asarray(lookup.table, float)
    if isinstance(lookup, CubicLookup) and len(edges) <= _FEW_ROWS:
        return None
    wavenumber = wavenumber or _RADIANS_WITHOUT_WAVE / (high - low)
    # The padding of several casts repeats the last.
    casts = np.unique(table.reshape(-1, *table.shape[-2:]), axis=0)
    z = np.union1d(edges[(low < edges) & (edges < high)], [low, high])
    values = bare_cubic(casts, (..., np.searchsorted(edges, z, "right")), z)

    def smoothed(cells: int) -> tuple[Smoother, np.ndarray]:
        smoother = smoother_for(lookup, int(cells))
        return smoother, smoother.value(smoother.polynomials(casts), (slice(None),), z)

    smoother, smooth = smoothed(_CELLS[0])
    for cells in _CELLS[1:]:
        contrast = 2 * abs(smooth - values).max() / values.mean()
        if contrast * (wavenumber * smoother.spacing) ** 2 <= _MAX_TRAPPING:
            break
        smoother, smooth = smoothed(cells)

    def variation(values: np.ndarray) -> float:
        return float(abs(np.diff(np.diff(values) / np.diff(z))).sum())

    is_rough = variation(values) > _ROUGH * variation(smooth)
    return smoother if lookup.has_corners or is_rough else None
