"""A plan of rays at a known y, run from the host in two programs that nearby jobs share.

The first shoots a block of rays, whatever their number. The second reads them, with its sizes
rounded up and its loops as long as each y needs. Threads share the blocks, and then the tiles.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..numerics.jacobians import jacobians, seed
from ..numerics.packing import pad_to
from ..rays.blocks import RayBlocks
from ..rays.transport import Fan
from ..runtime.checks import real_dtype
from ..runtime.programs import COLD, HOT, WARM, Program, free_threads
from .checks import ray_failures
from .plan import RayPlan, Result, Share, Weights, added

# Every thread makes and checks the Gaussians for itself, so it needs this many tiles to gain.
_TILES_PER_THREAD = 2


def _weigh(weights: Weights, order: int, y: Array) -> tuple:
    return jacobians(weights, order)(seed(y, order))


def _read(plan: RayPlan, order: int, y: Array, rays: Any, weights: Any, share: Share) -> tuple:
    def read(given: tuple) -> Result:
        fan = Fan._make((*given[1].unpack(), np.int32(0))).weighed(*given[2:])
        value, failure = plan.read(given[0], fan, share)
        return value, failure | ray_failures(plan.transport.launch, fan)

    stages = (seed(y, order), rays) + (() if weights is None else (weights,))
    return jacobians(read, order)(_zip(stages, order))


def _zip(values: tuple, order: int) -> tuple:
    """Several values with their derivatives, as one tuple with its derivatives."""
    return tuple(_zip(part, order - 1) for part in zip(*values, strict=True)) if order else values


def _resized(shapes: Any, size: int) -> Any:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape[:-1], size), a.dtype), shapes)


class Stages:
    """The plan's value with `order` derivatives, nested as `jacobians` does, and its failures.

    `hasty` programs compile quickly, and run slowly.
    """

    def __init__(self, plan: RayPlan, order: int, hasty: bool):
        width, what = len(plan.transport.launch.problem.inputs), "'s derivatives" * bool(order)
        self._rays = RayBlocks(plan.transport, plan.lattice, plan.steps, order, hasty)
        self._memory, self._tiles = plan.cost.memory * (1 + width) ** order, plan.tile_count
        y, options = np.zeros(width, real_dtype()), COLD if hasty else HOT

        self._weigh = plan.weights and Program(
            f"Compiling the data{what}",
            _weigh,
            (plan.weights, order),
            (y,),
            COLD if hasty else WARM,
        )

        def program(size: int) -> tuple[int, Program]:
            weights = self._weigh and _resized(self._weigh.output[0], size)
            examples = y, _resized(self._rays.output, size), weights, np.zeros(3, np.int32)
            fixed = plan.rounded(size), order
            return size, Program(f"Compiling the sum{what}", _read, fixed, examples, options)

        # Padding changes no value, so a larger program that is at hand beats compiling this one.
        choices = map(program, plan.rounded_sizes)
        self._size, self._program = max(choices, key=lambda choice: choice[1].is_compiled)
        for stage in filter(None, (self._program, self._rays, self._weigh)):
            stage.ready()

    @property
    def output(self) -> Any:
        return self._program.output

    def __call__(self, y: Float[np.ndarray, " N"]) -> tuple[Any, np.ndarray]:
        rays, failure = self._rays(y, self._size)
        weights, more = self._weigh(y) if self._weigh else (None, 0)
        weights = jax.tree.map(lambda a: pad_to(a, (self._size,), "constant", last=True), weights)
        threads = max(min(free_threads(self._memory), self._tiles // _TILES_PER_THREAD), 1)
        shares = [(k, threads, len(range(k, self._tiles, threads))) for k in range(threads)]
        calls = [(y, rays, weights, share) for share in np.array(shares, np.int32)]
        values, unsummed = added(self._program.map(calls))
        return values, failure | more | unsummed
