"""The packets' lattice: its step, from the stretch of the flow, and the sum on it.

The stretch is how far the flow pulls neighbouring packets apart in phase space.

`shoot_packets` traces the packets of a coarse lattice at each pilot. `plan_packets` finds from them
how fine the lattice must be, refines it, and sizes the sum as for any other beams.

The lattice is the grid of positions and wave vectors at which packets start. The pilots are the
sample values of y from which array sizes are planned. Q is the observable ∫|u|²ψ dx, for a window
ψ.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ...beams.superposition import BeamTransport
from ...launch.lattice import Lattice
from ...launch.packet_data import Samples
from ...launch.packet_weights import PacketWeights
from ...model.job import Job
from ...pipeline.aliasing import packet_aliasing
from ...pipeline.field import BeamSum
from ...runtime.checks import as_leaf, warn
from ...runtime.memory import require_memory
from ..beam_sum import sum_on_lattice
from ..content import Content
from ..pilot_beams import PilotMeasurements, measure
from ..pilot_rays import PilotRays, shoot_lattice
from ..safety_factor import tightened
from ..spacing import longest_steps
from ..validity.beams import ARRIVING_LEVEL
from ..validity.roughness import warn_if_rough
from .density import COARSE_STEP, MIN_ACCURATE_RADIANS, Density, density_of, refined, wave_weights
from .grid import MIN_LAUNCHED_RADIANS, sampling_grid

# The coarse nodes that are left out may hold this fraction of `tol` of the energy. The fine
# lattice's edge is ragged, and misses up to five times that.
_Q_TAIL_FRACTION = 0.1
# A field feels the root of the missed energy, so it may miss less.
_FIELD_TAIL_FRACTION = 0.01
# In widths. A finer lattice is not affordable.
_FINEST_STEP = 0.45
# In widths. At this step, packets that do not move give the data back to 2e-4.
_LONGEST_STEP = 1.0
# The aliased amplitude may be this many times `tol`. An alias lies several widths from the wave in
# phase space, so the two hardly interfere. On random media, Q felt under a tenth of its amplitude.
_ALIAS_ALLOWANCE = 10
# Where even the finest step aliases this much of the amplitude, Q may feel a percent.
_MAX_ALIASED = 0.1
# The check allows this many times what the pilots alias, for the values of y between them.
_CHECK_MARGIN = 2
# The fraction of a packet's own spectrum that counts towards the bandwidth of u. It is small, since
# the lattice's packets already spread over the data's band of wave vectors.
_BLUR = 0.5
# More of the energy than this at too low a frequency can move Q by a percent, so it is warned of.
_MAX_LOW_FREQUENCY_FRACTION = 0.01


class PilotPackets(NamedTuple):
    """Each wave's samples and their density in phase space, and the rays from its coarse nodes."""

    transport: BeamTransport
    samples: list[Samples]
    densities: list[Density]
    rays: PilotRays


def _lattice_of(nodes: Int[np.ndarray, "packets row"], step: float, width: float) -> Lattice:
    """Return the lattice whose points are the nodes' positions, wave vectors and signs."""
    count = len(nodes)
    dim = nodes.shape[1] // 2
    coordinates = (nodes[:, :-1] + 0.5) * step * np.repeat([width, 1 / width], dim)
    points = np.column_stack([coordinates, nodes[:, -1]])
    return Lattice(
        points=(as_leaf(points.T),),
        step=as_leaf(np.full((dim, count), step * width)),
        # Packets need no neighbours, so each is its own.
        neighbours=np.broadcast_to(np.arange(count, dtype=np.int32), (2, dim, count)),
        sentinel=np.zeros(count, bool),
    )


def _with_unit_eps(job: Job) -> Job:
    """Return the job with ε = 1, since a packet's slowness is its wave vector."""
    return dataclasses.replace(job, eps=1.0)


def shoot_packets(
    job: Job,
    ys: np.ndarray,
    safety_factor: float,
    transport: BeamTransport,
    contents: dict[int, Content],
) -> PilotPackets:
    """Find the coarse nodes that hold the waves' energy, and trace their rays at each pilot."""
    width = float(transport.width)
    tol = transport.launch.tol
    tail_fraction = _Q_TAIL_FRACTION if job.windows else _FIELD_TAIL_FRACTION
    tail = tightened(tol * tail_fraction, safety_factor)
    grids = [
        sampling_grid(job, k, content, tol=tol, width=width) for k, content in contents.items()
    ]
    densities = [
        density_of(grid, content, ys, width=width, tail=tail)
        for grid, content in zip(grids, contents.values(), strict=True)
    ]
    nodes = np.concatenate([density.nodes for density in densities])
    lattice = _lattice_of(nodes, COARSE_STEP, width)
    amplitudes = as_leaf(np.hstack([density.amplitudes for density in densities]))
    rays = shoot_lattice(
        _with_unit_eps(job), ys, safety_factor, transport, lattice, weights=amplitudes
    )
    return PilotPackets(transport, grids, densities, rays)


def plan_packets(
    job: Job, safety_factor: float, pilots: PilotPackets, contents: dict[int, Content]
) -> tuple[BeamSum, float]:
    """Return the plan, and the radians of phase that rays miss in the medium's fine structure."""
    job = _with_unit_eps(job)
    transport = pilots.transport
    width = float(transport.width)
    tol = transport.launch.tol
    peak = max(content.peak for content in contents.values())
    measured = measure(job, transport, pilots.rays, peak, cell=COARSE_STEP * width / 2)
    _warn_of_low_frequencies(pilots.densities, contents, width)
    # The levels, which are log amplitudes, have the axes (pilots, regions, times, rays).
    arriving = measured.levels.max((1, 2)) > ARRIVING_LEVEL
    radians = warn_if_rough(job, pilots.rays, arriving, width=None)

    allowed = tightened(_ALIAS_ALLOWANCE * tol, safety_factor)
    step, aliased = _choose_step(measured, width, allowed)
    packets_per_pilot_ray = np.full(
        pilots.rays.lattice.size, (COARSE_STEP / step) ** (2 * job.problem.dim)
    )
    count = packets_per_pilot_ray.sum()
    bytes_per_packet = transport.bytes_per_ray * (len(job.times) + 1)
    cure = "Use fewer times, a larger `tol` or `FullWave()`."
    require_memory(count * bytes_per_packet, f"Tracing {count:,.0f} packets", cure)

    lattice, weights = _fine_lattice(pilots, step, job.problem.dim)
    plan = sum_on_lattice(
        job, safety_factor, transport, measured, lattice, packets_per_pilot_ray, _BLUR
    )
    aliasing_limit = as_leaf(_CHECK_MARGIN * max(aliased, _ALIAS_ALLOWANCE * tol))
    checks = dataclasses.replace(plan.checks, packet_aliasing=aliasing_limit)
    return dataclasses.replace(plan, weights=weights, checks=checks), radians


def _warn_of_low_frequencies(
    densities: list[Density], contents: dict[int, Content], width: float
) -> None:
    fraction = np.average(
        [density.low_frequency_fraction for density in densities],
        weights=[content.energy for content in contents.values()],
    )
    if fraction > _MAX_LOW_FREQUENCY_FRACTION:
        wavelength = 2 * np.pi * width / MIN_ACCURATE_RADIANS
        warn(
            f"{fraction:.0%} of the data's energy is at too low a frequency for beams, with "
            f"wavelengths above {wavelength:.2g}, and is carried badly or not at all. Filter it "
            "out, or use `FullWave()`."
        )


def _choose_step(measured: PilotMeasurements, width: float, allowed: float) -> tuple[float, float]:
    """Return the lattice's step in widths, which all axes share, and the amplitude it aliases."""

    def aliased_amplitude(axis: int, step: float) -> float:
        return max(
            packet_aliasing(pilot.beams, fan.start, step * width)
            for pilot, fan in zip(measured.pilots, measured.rays.fans, strict=True)
        )

    (step,), aliased = longest_steps(
        aliased_amplitude, allowed, min_step=np.array([_FINEST_STEP]), max_step=_LONGEST_STEP
    )
    if aliased > _MAX_ALIASED:
        warn(
            "The rays are too tangled for any affordable lattice of packets, so Q may be several "
            "percent off. Shorten the time, smooth the medium, or compare with `FullWave()`."
        )
    return step, aliased


def _fine_lattice(pilots: PilotPackets, step: float, dim: int) -> tuple[Lattice, PacketWeights]:
    """Return the lattice of this step in the cells of the coarse nodes, and its weights."""
    width = float(pilots.transport.width)
    # Packets that do not move miss 2·exp(−π²/h²) of the energy, or add it, on each of 2n axes.
    energy_tol = pilots.transport.launch.tol + 4 * dim * np.exp(-((np.pi / step) ** 2))
    all_nodes = []
    weights = []
    for samples, density in zip(pilots.samples, pilots.densities, strict=True):
        nodes = refined(density.nodes, step)
        radians_per_width = np.linalg.norm(nodes[:, dim:-1] + 0.5, axis=1) * step
        nodes = nodes[radians_per_width >= MIN_LAUNCHED_RADIANS]
        # The coarse nodes measure poorly what lies at the lowest frequencies, so it may be missed.
        missed = density.missed_fraction + density.low_frequency_fraction + energy_tol
        all_nodes.append(nodes)
        weights.append(wave_weights(samples, nodes, step=step, width=width, missed_fraction=missed))
    return _lattice_of(np.concatenate(all_nodes), step, width), PacketWeights(tuple(weights))
