"""A lattice's rays, shot in blocks of one size.

One program then serves the pilots, every ε, every window and every picture, and threads share it.
"""

import dataclasses
import functools
import operator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..beams.transport import Fan, Transport
from ..launch.lattice import Cells, Lattice
from ..numerics.packing import Packed, pack
from ..rays.even_steps import Schedule
from ..runtime import devices
from ..runtime.engines import INLINE, HostEngine, on_host, stage
from ..runtime.programs import Fixed
from .shooting import shoot

# Rays in a block, by dimension. A CPU's take a millisecond or two, which hides the call, and one
# block holds most lattices in 1D. A GPU's are as many as it runs at once.
_CPU_RAYS, _GPU_RAYS = {1: 128, 2: 640, 3: 640}, 8192
# More than any method carries on a ray to a few times.
_BYTES_PER_RAY = 20_000
# Each wave fills whole vector registers of a CPU.
_VECTOR_WIDTH = 8


# Under `vmap`, a CPU copies all the stages of a step at each stage, and takes twice as long.
@stage("Compiling the rays", in_turn=True)
def _shoot_evenly(transport: Transport, steps: Schedule, y: Array, cells: Cells) -> tuple:
    *arrays, failure = shoot(INLINE, transport, y, cells, steps)
    return pack(arrays), failure


def as_fan(rays: Any, failure: Any) -> Fan:
    """From a result of `RayBlocks.shoot`."""
    return Fan._make((*(rays.unpack() if isinstance(rays, Packed) else rays), failure))


def with_dynamic_count(steps: Schedule) -> Schedule:
    """Return the same steps with their count as an array, so that any count shares one program."""
    return dataclasses.replace(steps, count=np.int32(steps.count), derivatives=0)


def fits_one_block(lattice: Lattice) -> bool:
    return max(points.shape[1] for points in lattice.points) < _rays_per_wave(lattice)


def _rays_per_wave(lattice: Lattice) -> int:
    """Return how many rays each wave has in one block."""
    rays = _GPU_RAYS if devices.is_gpu() else _CPU_RAYS[len(lattice.step)]
    return _VECTOR_WIDTH * -(-rays // (_VECTOR_WIDTH * len(lattice.points)))


class RayBlocks:
    """The rays of a `transport` from a `lattice`, at any known y."""

    def __init__(self, transport: Transport, lattice: Lattice):
        blocks, self._columns = _deal(lattice)
        self._transport = transport
        self.cells: list[Cells] = jax.device_put(blocks)

    @property
    def at_once(self) -> int:
        """How many values of y `fans` should be given: a GPU queues all, and waits for none."""
        return devices.chunk_size(_BYTES_PER_RAY * len(self._columns)) if devices.is_gpu() else 1

    def fans(self, ys: Float[np.ndarray, "count N"], steps: Schedule) -> list[Fan]:
        fixed = self.with_steps(steps, reused=False)
        shot = on_host(lambda engine: self.shoot(engine, fixed, list(ys)))
        return [
            as_fan(self.gather(blocks, len(self._columns)), failure) for blocks, failure in shot
        ]

    def with_steps(self, steps: Schedule, *, reused: bool = True) -> Fixed:
        """The transport, and the steps with a count that the compiled code reads."""
        return Fixed(self._transport, with_dynamic_count(steps), reused=reused)

    def shoot(self, engine: HostEngine, fixed: Fixed, ys: list) -> list[tuple[tuple, Any]]:
        """For each y, the blocks of its `Fan` without the failure, and that failure."""
        transport, steps = fixed.arguments
        calls = [(y, cells) for y in ys for cells in self.cells]

        def adaptively(call: tuple) -> tuple:
            *arrays, failure = shoot(engine, transport, call[0], call[1], steps)
            return arrays, failure

        if steps.step_error is None:
            shot = engine.run_all(_shoot_evenly, fixed, calls, name="shooting")
        else:
            shot = engine.in_threads(adaptively, calls)
        count = len(self.cells)
        groups = (zip(*shot[k : k + count], strict=True) for k in range(0, len(shot), count))
        return [(blocks, functools.reduce(operator.or_, failures)) for blocks, failures in groups]

    def columns(self, size: int) -> Int[np.ndarray, " size"]:
        """Return the place among the blocks of each of `size` rays, in the lattice's order."""
        # The last place among the blocks is always padding.
        columns = np.full(size, -1, np.int32)
        columns[: len(self._columns)] = self._columns
        return columns

    def gather(self, blocks: tuple, size: int) -> Any:
        """`size` rays in the lattice's order. Those past the lattice's own are not alive."""
        columns = self.columns(size)

        def gathered(*rows: np.ndarray) -> np.ndarray:
            return (np.concatenate(rows, -1) if rows[1:] else rows[0]).take(columns, -1)

        return jax.tree.map(gathered, *blocks)


def _deal(lattice: Lattice) -> tuple[list[Cells], np.ndarray]:
    """The blocks, and the place of each of the lattice's rays among all of theirs.

    Rays are dealt out like cards, so that each block samples the whole support and has a sound ray
    to stand in for the others.
    """
    waves = len(lattice.points)
    width = _rays_per_wave(lattice)
    count = max(z.shape[1] for z in lattice.points) // width + 1
    places = np.arange(count * width).reshape(width, count).T
    points, steps, columns = [], [], []
    for k, (z, step) in enumerate(zip(lattice.points, lattice.split(lattice.step), strict=True)):
        own = np.arange(z.shape[1])
        points.append(z[:, places % len(own)])
        steps.append(step[:, places % len(own)] * (places < len(own)))
        columns.append((own % count * waves + k) * width + own // count)
    step = np.concatenate(steps, -1)
    blocks = [Cells(tuple(z[:, k] for z in points), step[:, k]) for k in range(count)]
    return blocks, np.concatenate(columns)
