"""The two ways to run a pipeline of stages.

A pipeline is written once, as stages joined by indexing that NumPy and JAX can both do.

`INLINE` calls each stage as a plain function. Under `jit`, `vmap` or `grad` the pipeline is then
one program of static sizes, which a GPU runs without the host.

A `HostEngine` serves a known y. Each stage is a small program on blocks of one size, which any job
of any size shares. The host does the indexing in NumPy, threads share the blocks, and derivatives
travel as `jets`.
"""

import dataclasses
import functools
import itertools
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Int

from . import devices, jets
from .jaxprs import untraced
from .programs import COLD, WARM, Fixed, Options, Program, free_threads, in_threads

Arguments = ParamSpec("Arguments")
T = TypeVar("T")

# A GPU's blocks are 1, 4, 16 or this many times a CPU's, whichever first holds all the items.
_GPU_BLOCKS = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Stage(Generic[Arguments, T]):
    """A function, and how the host compiles it.

    Attributes:
        doing: What a user who waits is told.
        block: How many items `Engine.map` gives it at once on a CPU.
        axis: The axis of those items: the first or the last.
        in_turn: Whether a CPU takes the derivatives one input at a time.
    """

    function: Callable[Arguments, T]
    doing: str
    options: Options = WARM
    block: int = 0
    axis: int = -1
    in_turn: bool = False

    def __call__(self, *arguments: Arguments.args, **options: Arguments.kwargs) -> T:
        return self.function(*arguments, **options)


def stage(
    doing: str, options: Options = WARM, *, block: int = 0, axis: int = -1, in_turn: bool = False
) -> Callable[[Callable[Arguments, T]], Stage[Arguments, T]]:
    return lambda function: Stage(function, doing, options, block, axis, in_turn)


class Engine:
    """The inline engine. A `HostEngine` gives the same results for these methods, and has more."""

    is_on_host = False
    is_rehearsal = False

    def run(self, stage: Stage[..., T], *arguments: Any) -> T:
        return stage(*arguments)

    def map(self, stage: Stage[..., T], shared: Any, items: Any) -> T:
        """`stage(*shared, items)`, for a stage that treats each of the items by itself."""
        return stage(*shared, items)

    def in_parts(self, work: Callable[[Any], T], items: Any, size: int) -> list[T]:
        """`work` on consecutive parts of the items' last axis. Inline, there is one part."""
        return [work(items)]

    def each(self, work: Callable[[Any], T], items: Any) -> T:
        """`work` for each index on the items' first axis. The results get that axis too."""
        if _length(items) == 1:
            return jax.tree.map(lambda result: jnp.asarray(result)[None], work(_item(items, 0)))
        # Reverse mode would otherwise keep the work of every turn.
        return jax.lax.map(jax.checkpoint(work), items)

    def add_up(self, work: Callable[[Any], tuple], items: Any, zero: Any) -> tuple[Any, Any]:
        """As `each`, but the first results are added up. `zero` has their shape and type."""
        if _length(items) == 1:
            term, extra = work(_item(items, 0))
            return term, jax.tree.map(lambda result: jnp.asarray(result)[None], extra)

        @jax.checkpoint
        def add(total: Any, item: Any) -> tuple[Any, Any]:
            term, extra = work(item)
            return total + term, extra

        return jax.lax.scan(add, jnp.zeros(zero.shape, zero.dtype), items)


INLINE = Engine()


class HostEngine(Engine):
    """It runs `work(engine)` once.

    At the first stage that is not compiled, it rehearses all the work on zeros. Every stage then
    compiles in the background while the next is traced.

    Args:
        kept: What lasts from one run to the next: compiled code, and the results of `once`.
        memory: The bytes that one thread may need.
        hasty: Whether to compile quickly, and run slowly.
    """

    is_on_host = True

    def __init__(
        self,
        work: Callable[["HostEngine"], Any],
        kept: dict | None = None,
        *,
        memory: float = 0,
        hasty: bool = False,
    ):
        self._work, self._kept = work, {} if kept is None else kept
        self._memory, self._hasty, self._has_rehearsed = memory, hasty, False
        self.running_seconds = 0.0

    def result(self) -> Any:
        # Padding and failed rays may hold any number. Failures are reported by their flags.
        with untraced(), np.errstate(all="ignore"):
            return self._work(self)

    def rehearse(self) -> Any:
        """Start to compile all the stages. The result has the right shapes and types."""
        self._has_rehearsed = True
        return _Rehearsal(self._work, self._kept, memory=self._memory, hasty=self._hasty).result()

    @property
    def threads(self) -> int:
        return min(free_threads(), self._affordable_threads)

    @functools.cached_property
    def _affordable_threads(self) -> int:
        """Found once, since to read the limits of memory takes a millisecond."""
        return devices.thread_count(self._memory)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._kept:
            # If two threads both make it, both must use the same one.
            self._kept.setdefault(key, make())
        return self._kept[key]

    def program(self, stage: Stage, fixed: Fixed | tuple, examples: tuple) -> Program:
        fixed = fixed if isinstance(fixed, Fixed) else Fixed(*fixed, reused=False)
        function = _with_jets(stage.function, stage.in_turn and not devices.is_gpu())
        options = COLD if self._hasty else stage.options
        return Program(stage.doing, function, fixed, examples, options, self._kept)

    def run_all(
        self, stage: Stage[..., T], fixed: Fixed | tuple, calls: Sequence[tuple], *, name: str = ""
    ) -> list[T]:
        """`stage(*fixed, *arguments)` for each of the calls, which have equal shapes.

        A `name` says that every run has the same `fixed` and the same shapes, which saves a small
        Q a tenth of its time.
        """
        if (program := self._kept.get(name)) is None:
            program = self.program(stage, fixed, calls[0])
            if not (self._has_rehearsed or program.is_started):
                self.rehearse()
            program.ready()
            if name:
                self._kept[name] = program
        began = time.perf_counter()
        results = program.map(calls, self.threads if len(calls) > 1 else 1)
        self.running_seconds += time.perf_counter() - began
        return results

    def run(self, stage: Stage[..., T], *arguments: Any) -> T:
        return self.run_all(stage, arguments, [()])[0]

    def map(self, stage: Stage[..., T], shared: Any, items: Any) -> T:
        assert stage.block, "A stage that is mapped needs a `block`."
        count = jax.tree.leaves(items)[0].shape[stage.axis]
        calls = [
            (block,) for block in in_blocks_of(block_size(stage.block, count), items, stage.axis)
        ]
        return joined(self.run_all(stage, shared, calls), count, stage.axis)

    def in_threads(self, work: Callable[[Any], T], items: Sequence) -> list[T]:
        """Too few items to occupy every thread are taken in turn, so that each can use them all."""
        return in_threads(work, items, self.threads if len(items) >= self.threads else 1)

    def in_parts(self, work: Callable[[Any], T], items: Any, size: int) -> list[T]:
        """A part of up to this `size` stays in a CPU's cache, and threads share NumPy's work too.

        The parts are whole quarters of it, and as even among the threads as they can be.
        """
        count = jax.tree.leaves(items)[0].shape[-1]
        quarter = block_size(size, count) // 4
        quarters = -(-count // quarter)
        number = min(self.threads * -(-quarters // (4 * self.threads)), quarters)
        ends = quarter * (np.arange(number + 1) * quarters // number)
        parts = [slice(*pair) for pair in itertools.pairwise(ends.tolist())]
        return self.in_threads(lambda part: work(take(items, part)), parts)

    def each(self, work: Callable[[Any], T], items: Any) -> T:
        return _stacked(self.in_threads(lambda k: work(_item(items, k)), range(_length(items))))

    def add_up(self, work: Callable[[Any], tuple], items: Any, zero: Any) -> tuple[Any, Any]:
        total, extras, indices = None, [], range(_length(items))
        # Only as many terms as there are threads are held at once.
        for first in range(0, len(indices), self.threads):
            batch = indices[first : first + self.threads]
            for term, extra in self.in_threads(lambda k: work(_item(items, k)), batch):
                total = term if total is None else total + term
                extras.append(extra)
        return total, _stacked(extras)

    def where(self, mask: Bool[ArrayLike, " items"]) -> Int[np.ndarray, " chosen"]:
        return np.flatnonzero(mask)


class _Rehearsal(HostEngine):
    """Every stage is traced and starts to compile, and its results are zeros."""

    is_rehearsal = True

    @property
    def threads(self) -> int:
        return 1

    def run_all(
        self, stage: Stage[..., T], fixed: Fixed | tuple, calls: Sequence[tuple], *, name: str = ""
    ) -> list[T]:
        output = self.program(stage, fixed, calls[0]).output
        return [jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), output)] * len(calls)

    def in_threads(self, work: Callable[[Any], T], items: Sequence) -> list[T]:
        return [work(items[0])] * len(items)

    def where(self, mask: Bool[ArrayLike, " items"]) -> Int[np.ndarray, " chosen"]:
        """One item, whatever the zeros have made of the mask."""
        return np.zeros(1, int)


def on_host(work: Callable[[HostEngine], T]) -> T:
    return HostEngine(work).result()


@functools.cache
def _with_jets(function: Callable, in_turn: bool) -> Callable:
    """The same object each time, since programs are found by their function."""
    return jets.with_jets(function, in_turn=in_turn)


def block_size(cpu_block: int, count: int) -> int:
    size = cpu_block
    while devices.is_gpu() and size < min(count, _GPU_BLOCKS * cpu_block):
        size *= 4
    return size


def in_blocks_of(size: int, items: Any, axis: int = -1) -> list[Any]:
    """Blocks along the first or the last axis. The last item is repeated to fill them."""
    leaves, structure = jax.tree.flatten(items)
    count = leaves[0].shape[axis]
    indices: list[Any] = [slice(first, first + size) for first in range(0, count - size + 1, size)]
    if count % size:
        indices.append(np.minimum(np.arange(size) + count // size * size, count - 1))
    if axis:
        return [take(items, index) for index in indices]
    return [structure.unflatten([leaf[index] for leaf in leaves]) for index in indices]


def joined(blocks: Sequence[T], count: int, axis: int = -1) -> T:
    """The inverse of `in_blocks_of`."""
    index = (..., slice(count)) if axis else slice(count)
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis)[index], *blocks)


def take(tree: T, index: Any) -> T:
    """Some entries on the last axis of every array."""
    is_integer_array = isinstance(index, np.ndarray) and index.dtype.kind == "i"

    def entries(array: Any) -> Any:
        # NumPy's `take` is several times faster than its indexing, and keeps rows contiguous.
        is_numpy = is_integer_array and isinstance(array, np.ndarray)
        return array.take(index, -1) if is_numpy else array[..., index]

    return jax.tree.map(entries, tree)


def take_from_table(tree: T, row: Any, column: Any) -> T:
    """`array[..., row, column]` of every array. They must agree in the length of their rows."""
    index = row * jax.tree.leaves(tree)[0].shape[-1] + column
    return take(jax.tree.map(lambda array: array.reshape(*array.shape[:-2], -1), tree), index)


def concatenated(parts: Sequence[T]) -> T:
    """The results of `Engine.in_parts`, joined on their last axis."""
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, -1), *parts)


def assign(target: Any, index: tuple, values: Any) -> None:
    """Write into NumPy arrays. The `target` must have a jet wherever the `values` do."""
    leaves = map(jax.tree.leaves, jets.alike([target, values]))
    for array, part in zip(*leaves, strict=True):
        array[index] = part


def _length(items: Any) -> int:
    return len(jax.tree.leaves(items)[0])


def _item(items: Any, index: int) -> Any:
    return jax.tree.map(lambda array: array[index], items)


def _stacked(results: Sequence[T]) -> T:
    return jax.tree.map(lambda *parts: np.stack(parts), *jets.alike(results))
