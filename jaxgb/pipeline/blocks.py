"""Shoot the rays of a lattice on the host, in blocks of one size.

One compiled program then supports the pilot rays, every ε, every window and every picture, and
threads can divide the blocks among them. `RayBlocks` deals the lattice's cells into blocks, shoots
them, and gathers the rays back into the lattice's order.

The lattice is the set of points from which the rays start (`launch.lattice`). Pilot rays are those
at the sample values of y from which array sizes are planned. An `Engine` runs stages, the functions
marked `@stage`, inline or one by one on the host (`runtime.engines`).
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

# The rays in a block on a CPU, by dimension. They take a millisecond or two, which hides the cost
# of the call, and one block holds most lattices in 1D.
_CPU_RAYS = {1: 128, 2: 640, 3: 640}
# The rays in a block on a GPU, which are as many as it runs at once.
_GPU_RAYS = 8192
# This is more than any method carries on a ray to a few output times.
_BYTES_PER_RAY = 20_000


# The derivatives are taken in turn, because under `vmap` a CPU copies all the Runge-Kutta stages of
# a step at each of them, and takes twice as long.
@stage("Compiling the rays", in_turn=True)
def _shoot_evenly(transport: Transport, steps: Schedule, y: Array, cells: Cells) -> tuple:
    *arrays, failure = shoot(INLINE, transport, y, cells, steps)
    return pack(arrays), failure


def as_fan(rays: Any, failure: Any) -> Fan:
    """Return a `Fan`, from its `failure` and its other fields, which may be `Packed`."""
    start, bundle, carried = rays.unpack() if isinstance(rays, Packed) else rays
    return Fan(start, bundle, carried, failure)


def with_dynamic_count(steps: Schedule) -> Schedule:
    """Return the same steps with their count as an array, so that any count shares one program."""
    return dataclasses.replace(steps, count=np.int32(steps.count), derivatives=0)


def fits_one_block(lattice: Lattice) -> bool:
    return _longest_wave(lattice) < _rays_per_wave(lattice)


def _longest_wave(lattice: Lattice) -> int:
    """Return the maximum number of rays in any one-way wave of the lattice."""
    return max(points.shape[1] for points in lattice.points)


def _rays_per_wave(lattice: Lattice) -> int:
    """Return how many rays each one-way wave has in one block."""
    dim = len(lattice.step)
    wave_count = len(lattice.points)
    rays = _GPU_RAYS if devices.is_gpu() else _CPU_RAYS[dim]
    vectors_per_wave = -(-rays // (devices.VECTOR_WIDTH * wave_count))
    return devices.VECTOR_WIDTH * vectors_per_wave


class RayBlocks:
    """The rays of a `transport` from a `lattice`, at any known y.

    Attributes:
        cells: The cells of each block, on the device.
    """

    def __init__(self, transport: Transport, lattice: Lattice):
        blocks, columns = _deal_into_blocks(lattice)
        self._columns = columns
        self._transport = transport
        self.cells: list[Cells] = jax.device_put(blocks)

    @property
    def at_once(self) -> int:
        """How many values of y to give to `fans`. A GPU queues them all, and waits for none."""
        if devices.is_gpu():
            return devices.chunk_size(_BYTES_PER_RAY * len(self._columns))
        return 1

    def fans(self, ys: Float[np.ndarray, "count N"], steps: Schedule) -> list[Fan]:
        """Return the rays at each y, in the lattice's order."""
        fixed = self.with_steps(steps, reused=False)
        results = on_host(lambda engine: self.shoot(engine, fixed, list(ys)))
        ray_count = len(self._columns)
        return [as_fan(self.gather(blocks, ray_count), failure) for blocks, failure in results]

    def with_steps(self, steps: Schedule, *, reused: bool = True) -> Fixed:
        """Return the `fixed` argument of `shoot`. `reused` is passed on to `Fixed`."""
        return Fixed(self._transport, with_dynamic_count(steps), reused=reused)

    def shoot(self, engine: HostEngine, fixed: Fixed, ys: list) -> list[tuple[tuple, Any]]:
        """Shoot every block at every y.

        Args:
            engine: The engine that runs the stages.
            fixed: The result of `with_steps`.
            ys: The values of y.

        Returns:
            For each y, the rays of each block, and the failure flags of all the blocks together.
            A block's rays are the fields of its `Fan` other than `failure`.
        """
        transport, steps = fixed.arguments
        calls = [(y, cells) for y in ys for cells in self.cells]

        def shoot_adaptively(call: tuple) -> tuple:
            y, cells = call
            *arrays, failure = shoot(engine, transport, y, cells, steps)
            return arrays, failure

        if steps.step_error is None:
            block_results = engine.run_all(_shoot_evenly, fixed, calls, name="shooting")
        else:
            block_results = engine.in_threads(shoot_adaptively, calls)

        block_count = len(self.cells)
        results = []
        for first in range(0, len(block_results), block_count):
            blocks, failures = zip(*block_results[first : first + block_count], strict=True)
            results.append((blocks, functools.reduce(operator.or_, failures)))
        return results

    def columns(self, size: int) -> Int[np.ndarray, " size"]:
        """Return the column in the joined blocks of each of `size` rays, in the lattice's order."""
        # Rays past the end of the lattice take the last column, which is always padding.
        columns = np.full(size, -1, np.int32)
        columns[: len(self._columns)] = self._columns
        return columns

    def gather(self, blocks: tuple, size: int) -> Any:
        """Return `size` rays in the lattice's order. Those past the lattice's end are not alive."""
        columns = self.columns(size)

        def gather_leaf(*arrays: np.ndarray) -> np.ndarray:
            joined = arrays[0] if len(arrays) == 1 else np.concatenate(arrays, -1)
            return joined.take(columns, -1)

        return jax.tree.map(gather_leaf, *blocks)


def _deal_into_blocks(lattice: Lattice) -> tuple[list[Cells], Int[np.ndarray, " rays"]]:
    """Return the blocks, and the column of each of the lattice's rays once the blocks are joined.

    Rays are dealt out like cards, so that each block samples the whole support, and has a valid ray
    to stand in for those that are not. Within a block, each wave has an equal run of slots.
    """
    wave_count = len(lattice.points)
    slot_count = _rays_per_wave(lattice)
    # There is always at least one slot of padding.
    block_count = _longest_wave(lattice) // slot_count + 1
    # Ray r of a wave goes to the block r % block_count, in the slot r // block_count.
    ray_in_slot = np.arange(block_count * slot_count).reshape(slot_count, block_count).T

    dealt_points = []
    dealt_steps = []
    columns = []
    waves = zip(lattice.points, lattice.split(lattice.step), strict=True)
    for wave, (points, step) in enumerate(waves):
        ray_count = points.shape[1]
        # The padding repeats the wave's points, and is marked by a step of zero.
        ray_or_repeat = ray_in_slot % ray_count
        is_ray = ray_in_slot < ray_count
        dealt_points.append(points[:, ray_or_repeat])
        dealt_steps.append(step[:, ray_or_repeat] * is_ray)

        slot, block = np.divmod(np.arange(ray_count), block_count)
        columns.append((block * wave_count + wave) * slot_count + slot)

    all_steps = np.concatenate(dealt_steps, -1)
    blocks = [
        Cells(tuple(points[:, index] for points in dealt_points), all_steps[:, index])
        for index in range(block_count)
    ]
    return blocks, np.concatenate(columns)
