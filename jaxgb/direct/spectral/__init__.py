"""The wave equation solved directly: Fourier in space, Chebyshev in time."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...model.failures import PlanError
from ...model.job import Job
from ...pipeline.plan import Plan
from ...planning.content import content_of
from ...planning.nodes import instants
from ...runtime.checks import real_dtype, warn
from ...runtime.memory import require_memory
from ...runtime.programs import Program
from .chebyshev import Kind, coefficients
from .data import has_velocity, reads
from .edges import edge_energy
from .extent import Span, explore, union
from .gridded import interpolant, reach
from .output import make_output
from .periodic import PeriodicGrid
from .solve import FullWavePlan
from .spectra import SMALLER, Patch, Probe, cut_faces, locate


def plan_spectral(
    job: Job, pilots: Float[np.ndarray, "pilots N"], slack: float, tol: float
) -> Plan:
    problem = job.problem
    rounding = float(np.finfo(real_dtype()).eps)
    # What is dropped from u enters Q squared.
    floor = np.sqrt(tol) / 10 if job.points is None else min(3 * tol, np.sqrt(tol) / 10)
    floor = max(floor / 10 ** min(job.derivatives, 4), 1e3 * rounding)
    pilots = np.asarray(pilots, real_dtype())
    edges, patches = _survey(job, pilots, floor)
    edge_limit = _check_edges(job, edges, patches, tol)
    spans = [explore(patch, tol, slack) for patch in patches]
    frequencies, arrays = [patch.frequency for patch in patches], []
    for k in problem.gridded:
        if content := content_of(job, k, pilots, floor):
            arrays.append(interpolant(job, k, content, pilots, tol))
            spans.append(reach(job, arrays[-1], content, pilots, floor, tol))
            frequencies.append(content.speed * content.wavenumber)
    if not spans:
        raise ValueError(
            "The waves' data is zero at every point that FullWave sampled. If it is a narrow "
            "pulse, give a `support` that fits it more closely."
        )
    extent = union(spans)

    # In 3D the rays lie too thinly on the rim of the data to find its extremes.
    margin = (0.06 if problem.dim == 3 else 0.01) + 0.25 * (slack - 1)
    box, band = (a + margin * np.outer(np.ptp(a, axis=1), [-1, 1]) for a in extent[:2])
    grid = PeriodicGrid.covering(box, band)
    require_memory(150 * grid.size, f"FullWave's grid of {grid.shape} points", SMALLER)
    speeds = float(extent.speeds[0] / (1.1 * slack)), float(extent.speeds[1] * 1.03 * slack)
    least, most = grid.wave_number_range()
    spectrum = least * speeds[0], most * speeds[1]
    frequency = float(np.mean(frequencies))
    kinds = sorted({Kind(wave.direction or 0) for wave in problem.waves})
    kinds += [Kind.VELOCITY] * any(has_velocity(problem, wave) for wave in problem.waves)

    # No pulse can cross the rim of the box unseen between two watches.
    watches = int(np.clip(np.ceil(2.5 * speeds[1] * job.last_time / extent.pulse), 2, 48)) + 1
    wanted, mean = instants(job, _beat(kinds, extent), tol)
    times = np.concatenate([np.linspace(0, job.last_time, watches), wanted])
    uniform = not reads(problem, problem.speed)[0]
    # The fields that XLA holds at once: a few for each time, and a block of the series.
    fields = 2 * len(times) + 3 * len(kinds) + (len(times) if uniform else 25)
    memory = 2 * real_dtype().itemsize * fields * grid.size
    what = f"FullWave's grid of {grid.shape} points, at {len(times)} times,"
    require_memory(memory, what, SMALLER)
    output, extra = make_output(job, grid, mean, len(wanted), tol)

    series = None
    if not uniform:
        # In units of the typical frequency, and below the lowest mode of the box at most.
        lowest = speeds[0] * 2 * np.pi / max(grid.lengths)
        quiet = max(extent.quiet / slack**2, lowest / 8) / frequency
        scaled = spectrum[0] / frequency, spectrum[1] / frequency
        error = tol / 30 / 10 ** min(job.derivatives, 4)
        series = tuple(
            jnp.asarray(coefficients(kind, times * frequency, scaled, quiet, error))
            for kind in kinds
        )
    return FullWavePlan(
        job=job,
        grid=grid,
        edges=_frozen(edges),
        kinds=tuple(kinds),
        speeds=speeds,
        frequency=frequency,
        limit=max(tol, 1e3 * rounding),
        edge_limit=edge_limit,
        watches=watches,
        memory=max(memory, memory * len(times) / fields + extra),
        times=jnp.asarray(times),
        series=series,
        output=output,
        gridded=tuple(arrays),
    )


def _frozen(edges: Float[np.ndarray, "waves n 2"]) -> tuple[tuple[tuple[float, ...], ...], ...]:
    return tuple(tuple(map(tuple, wave)) for wave in edges.tolist())


def _beat(kinds: list[Kind], extent: Span) -> float:
    """The highest frequency of |u|² in time."""
    low = np.linalg.norm(np.clip(0, *extent.band.T)) * extent.speeds[0]
    high = np.linalg.norm(np.abs(extent.band).max(1)) * extent.speeds[1]
    return float(high - low if kinds in ([Kind.FORWARD], [Kind.BACKWARD]) else 2 * high)


def _survey(job: Job, ys: np.ndarray, floor: float) -> tuple[np.ndarray, list[Patch]]:
    """The widths of each wave's rounded edges, and the patch of each wave at each pilot."""
    dim, waves = job.problem.dim, job.problem.waves
    edges, patches = np.zeros((len(waves), dim, 2)), []

    def located(k: int, ys: Iterable[np.ndarray]) -> list[Patch]:
        return [patch for y in ys if (patch := locate(Probe(job, k, edges[k].copy(), y, floor)))]

    for k, wave in enumerate(waves):
        if k in job.problem.gridded:
            continue
        # Data that vanishes at the pilots still has derivatives there.
        found = located(k, ys) or located(k, [ys[0] + 1e-3 * (np.abs(ys[0]) + (ys[0] == 0))])
        cut = np.any([cut_faces(patch) for patch in found], 0)
        if cut.any():
            # The rounding spreads least when it is as wide as a Fresnel zone, and it must be a
            # wavelength wide so as to add no low frequencies.
            number = min(patch.wave_number for patch in found)
            travel = job.last_time * max(p.frequency / p.wave_number for p in found)
            width = max(np.sqrt(travel / number) * (dim > 1), 7 / number)
            edges[k] = cut * np.minimum(width, np.ptp(wave.support, axis=1) / 12)[:, None]
            found = located(k, [patch.probe.y for patch in found])
        patches += found
    return edges, patches


def _check_edges(job: Job, edges: np.ndarray, patches: list[Patch], tol: float) -> float:
    """The limit for the traced check of rounded edges, infinite if there is to be none."""
    if not edges.any():
        return np.inf
    program = Program("Compiling", edge_energy, (job, _frozen(edges)), (patches[0].probe.y,))
    for y in np.unique([patch.probe.y for patch in patches], axis=0):
        energy = sum(patch.energy for patch in patches if np.array_equal(y, patch.probe.y))
        share = float(program(y)) / energy
        if share > tol:
            message = (
                "A wave's `support` cuts an amplitude that has not decayed, and the cut reaches "
                f"the {'window' if job.points is None else 'points'} at y = {y.tolist()}, with "
                f"about {share:.0e} of the energy. FullWave can only round such a cut off. Widen "
                "the support, let the amplitude decay within it, or raise `tol` above that share."
            )
            if job.points is None:
                raise PlanError(message)
            warn(message)
            return np.inf
    # Looser than above, so that no pilot that passed there fails in the traced code.
    return 3 * tol
