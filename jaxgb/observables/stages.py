"""A plan of rays at a known y, run from the host in two programs that nearby jobs share.

The first shoots a block of rays, whatever their number. The second reads them, with its sizes
rounded up and its loops as long as each y needs. Threads share the blocks, and then the tiles.
"""

import functools
import operator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..numerics.jacobians import jacobians, seed
from ..planning.checks import ray_failures
from ..planning.plan import RayPlan, Result, Share
from ..rays.blocks import RayBlocks
from ..rays.transport import Fan
from ..runtime.checks import real_dtype
from ..runtime.programs import COLD, HOT, Program, free_threads

# Every thread makes and checks the Gaussians for itself, so it needs this many tiles to gain.
_TILES_PER_THREAD = 2


def _read(plan: RayPlan, order: int, y: Array, rays: Any, share: Share) -> tuple:
    def read(given: tuple) -> Result:
        fan = Fan(*given[1].unpack(), np.int32(0))
        value, failure = plan.read(given[0], fan, share)
        return value, failure | ray_failures(plan.transport.launch, fan)

    return jacobians(read, order)(_zip(seed(y, order), rays, order))


def _zip(a: Any, b: Any, order: int) -> tuple:
    """Two values with their derivatives, as one pair with its derivatives."""
    return tuple(_zip(*pair, order - 1) for pair in zip(a, b, strict=True)) if order else (a, b)


class Stages:
    """The plan's value with `order` derivatives, nested as `jacobians` does, and its failures.

    `hasty` programs compile quickly, and run slowly.
    """

    def __init__(self, plan: RayPlan, order: int, hasty: bool):
        options = COLD if hasty else HOT
        width, doing = len(plan.transport.launch.problem.inputs), "Compiling the sum"
        self._rays = RayBlocks(plan.transport, plan.lattice, plan.steps, order, hasty)
        self._memory, self._tiles = plan.cost.memory * (1 + width) ** order, plan.tile_count

        def program(size: int) -> Program:
            examples = np.zeros(width, real_dtype()), self._rays.output(size), np.zeros(3, np.int32)
            fixed = plan.rounded(size), order
            return Program(doing + "'s derivatives" * bool(order), _read, fixed, examples, options)

        # Padding changes no value, so a larger program that is at hand beats compiling this one.
        options = [(size, program(size)) for size in plan.rounded_sizes]
        self._size, self._program = max(options, key=lambda option: option[1].is_compiled)
        self._program.ready()
        self._rays.ready()

    @property
    def output(self) -> Any:
        return self._program.output

    def __call__(self, y: Float[np.ndarray, " N"]) -> tuple[Any, np.ndarray]:
        rays, failure = self._rays(y, self._size)
        threads = max(min(free_threads(self._memory), self._tiles // _TILES_PER_THREAD), 1)
        shares = [(k, threads, len(range(k, self._tiles, threads))) for k in range(threads)]
        calls = [(y, rays, share) for share in np.array(shares, np.int32)]
        parts, failures = zip(*self._program.map(calls), strict=True)
        total = jax.tree.map(lambda *values: functools.reduce(operator.add, values), *parts)
        return total, failure | np.bitwise_or.reduce(failures)
