"""The packets' lattice: its step, from the stretch of the flow, and the sum on it."""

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
from ..pilot_beams import measure
from ..pilot_rays import PilotRays, shoot_lattice
from ..slack import tightened
from ..spacing import longest_steps
from ..validity.beams import ARRIVING
from ..validity.roughness import warn_if_rough
from .density import COARSE_STEP, LOW, Density, density_of, refined, wave_weights
from .grid import LOWEST, sampling_grid

# The share of `tol` that the coarse nodes left out may hold of the energy. The fine lattice's rim
# is ragged, and misses up to five times that. A field feels the root of it.
_TAIL, _FIELD_TAIL = 0.1, 0.01
# In widths. The finest step is the most that is affordable. At the longest, packets that do not
# move give the data back to 2e-4.
_FINEST_STEP, _LONGEST_STEP = 0.45, 1.0
# An alias lies several widths from the wave in phase space, so the two hardly interfere. On random
# media, Q felt under a tenth of its amplitude.
_ALIAS_ALLOWANCE = 10
# Where even the finest step aliases this much of the amplitude, Q may feel a percent.
_MOST_ALIASED = 0.1
# The check allows this many times what the pilots alias, for the values of y between them.
_CHECK_MARGIN = 2
# The lattice's packets already spread over the data's own band, so little of each one's counts.
_BLUR = 0.5
# The share of the energy at too low a frequency that is worth a warning.
_MOST_LOW = 0.01


def _lattice(nodes: Int[np.ndarray, "packets row"], h: float, width: float) -> Lattice:
    count, n = len(nodes), nodes.shape[1] // 2
    points = np.column_stack(
        [(nodes[:, :-1] + 0.5) * h * np.repeat([width, 1 / width], n), nodes[:, -1]]
    )
    alone = np.broadcast_to(np.arange(count, dtype=np.int32), (2, n, count))
    return Lattice(
        (as_leaf(points.T),), as_leaf(np.full((n, count), h * width)), alone, np.zeros(count, bool)
    )


class PilotPackets(NamedTuple):
    """Each wave's samples and their density in phase space, and the rays from its coarse nodes."""

    transport: BeamTransport
    samples: list[Samples]
    densities: list[Density]
    rays: PilotRays


def shoot_packets(
    job: Job, ys: np.ndarray, slack: float, transport: BeamTransport, contents: dict[int, Content]
) -> PilotPackets:
    width, tol = float(transport.width), transport.launch.tol
    tail = tightened(tol * (_TAIL if job.windows else _FIELD_TAIL), slack)
    samples = [sampling_grid(job, k, content, tol, width) for k, content in contents.items()]
    densities = [density_of(each, contents[each.index], ys, width, tail) for each in samples]
    lattice = _lattice(np.concatenate([density.nodes for density in densities]), COARSE_STEP, width)
    amplitudes = as_leaf(np.hstack([density.amplitudes for density in densities]))
    rays = shoot_lattice(
        dataclasses.replace(job, eps=1.0), ys, slack, transport, lattice, amplitudes
    )
    return PilotPackets(transport, samples, densities, rays)


def plan_packets(
    job: Job, slack: float, pilots: PilotPackets, contents: dict[int, Content]
) -> tuple[BeamSum, float]:
    """The plan, and the radians of phase that the medium's fine structure adds to the rays'."""
    transport, samples, densities, rays = pilots
    # The packets' slowness is their wave vector.
    job, n = dataclasses.replace(job, eps=1.0), job.problem.dim
    width, tol, peak = (
        float(transport.width),
        transport.launch.tol,
        max(c.peak for c in contents.values()),
    )
    measured = measure(job, transport, rays, peak, COARSE_STEP * width / 2)
    low = np.average([d.low for d in densities], weights=[c.energy for c in contents.values()])
    if low > _MOST_LOW:
        warn(
            f"{low:.0%} of the data's energy is at too low a frequency for beams, with wavelengths "
            f"above {2 * np.pi * width / LOW:.2g}, and is carried badly or not at all. Filter it "
            "out, or use `FullWave()`."
        )
    radians = warn_if_rough(job, rays, measured.levels.max((1, 2)) > ARRIVING, None)

    def aliased(axis: int, h: float) -> float:
        pairs = zip(measured.pilots, rays.fans, strict=True)
        return max(packet_aliasing(pilot.beams, fan.start, h * width) for pilot, fan in pairs)

    allowed = tightened(_ALIAS_ALLOWANCE * tol, slack)
    (h,), error = longest_steps(aliased, allowed, np.array([_FINEST_STEP]), _LONGEST_STEP)
    if error > _MOST_ALIASED:
        warn(
            "The rays are too tangled for any affordable lattice of packets, so Q may be several "
            "percent off. Shorten the time, smooth the medium, or compare with `FullWave()`."
        )
    stands_for = np.full(rays.lattice.size, (COARSE_STEP / h) ** (2 * n))
    count, cure = stands_for.sum(), "Use fewer times, a larger `tol` or `FullWave()`."
    per_ray = transport.bytes_per_ray * (len(job.times) + 1)
    require_memory(count * per_ray, f"Tracing {count:,.0f} packets", cure)

    # Packets that do not move miss 2·exp(−π²/h²) of the energy, or add it, on each of 2n axes.
    spare, nodes, weights = tol + 4 * n * np.exp(-((np.pi / h) ** 2)), [], []
    for each, density in zip(samples, densities, strict=True):
        fine = refined(density.nodes, h)
        nodes.append(fine[np.linalg.norm(fine[:, n:-1] + 0.5, axis=1) * h >= LOWEST])
        # The coarse nodes measure poorly what lies at the lowest frequencies.
        weights.append(
            wave_weights(each, nodes[-1], h, width, density.missed + density.low + spare)
        )
    lattice = _lattice(np.concatenate(nodes), h, width)
    plan = sum_on_lattice(job, slack, transport, measured, lattice, stands_for, _BLUR)
    limit = as_leaf(_CHECK_MARGIN * max(error, _ALIAS_ALLOWANCE * tol))
    checks = dataclasses.replace(plan.checks, packet_aliasing=limit)
    return dataclasses.replace(plan, weights=PacketWeights(tuple(weights)), checks=checks), radians
