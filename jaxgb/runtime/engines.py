"""The two ways to run a pipeline of stages.

A *stage* is a function marked `@stage`, which can be compiled by itself. A pipeline is written
once, as stages joined by indexing that NumPy and JAX can both do (see `indexing`).

`INLINE` calls each stage as a plain function. Under `jit`, `vmap` or `grad` the pipeline is then
one program of static sizes, which a GPU runs without the host.

A `HostEngine` is for a known y. Each stage is a small program on blocks of one size, which work of
any size shares. The host does the indexing in NumPy, threads share the blocks, and derivatives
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
from .indexing import in_blocks_of, joined, take
from .jaxprs import untraced
from .programs import COLD, WARM, Fixed, Options, Program, free_threads, in_threads

Arguments = ParamSpec("Arguments")
T = TypeVar("T")

# A GPU's block starts as a CPU's, and grows by this factor until it holds all the items. Each size
# is compiled separately, so there must be few.
_GPU_BLOCK_GROWTH = 4
# It stops growing at this multiple of a CPU's block, so a stage has at most four sizes.
_MAX_GPU_BLOCK_RATIO = 64
# `in_parts` deals out the items in units, of which this many make a full part. The parts are then
# nearly equal, and still have round sizes.
_UNITS_PER_PART = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Stage(Generic[Arguments, T]):
    """A function, and how the host compiles it.

    Attributes:
        function: The function, which JAX must be able to trace.
        description: What a user is told while it compiles, such as "Compiling the rays".
        options: XLA's options for a CPU.
        block: How many items `HostEngine.map` gives it at once on a CPU.
        axis: The axis of those items: the first (0) or the last (−1).
        in_turn: Whether a CPU takes the derivatives one input at a time.
    """

    function: Callable[Arguments, T]
    description: str
    options: Options = WARM
    block: int = 0
    axis: int = -1
    in_turn: bool = False

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> T:
        return self.function(*arguments, **keywords)


def stage(
    description: str,
    options: Options = WARM,
    *,
    block: int = 0,
    axis: int = -1,
    in_turn: bool = False,
) -> Callable[[Callable[Arguments, T]], Stage[Arguments, T]]:
    """Return a decorator that makes a function into a `Stage` with these attributes."""

    def decorate(function: Callable[Arguments, T]) -> Stage[Arguments, T]:
        return Stage(function, description, options, block=block, axis=axis, in_turn=in_turn)

    return decorate


class Engine:
    """The inline engine. A `HostEngine` gives the same results for these methods, and has more."""

    is_on_host = False
    is_rehearsal = False

    def run(self, stage: Stage[..., T], *arguments: Any) -> T:
        """Return `stage(*arguments)`."""
        return stage(*arguments)

    def map(self, stage: Stage[..., T], shared: Any, items: Any) -> T:
        """Return `stage(*shared, items)`, for a stage that treats each of the items by itself."""
        return stage(*shared, items)

    def in_parts(self, work: Callable[[Any], T], items: Any, size: int) -> list[T]:
        """Apply `work` to consecutive parts of the items' last axis. Inline, there is one part."""
        return [work(items)]

    def each(self, work: Callable[[Any], T], items: Any) -> T:
        """Apply `work` at each index of the items' first axis, and stack the results on it."""
        if _length(items) == 1:
            return jax.tree.map(lambda result: jnp.asarray(result)[None], work(_item(items, 0)))
        # Without the checkpoint, reverse mode would keep the intermediate values of every item.
        return jax.lax.map(jax.checkpoint(work), items)

    def add_up(self, work: Callable[[Any], tuple], items: Any, zero: Any) -> tuple[Any, Any]:
        """Apply `work` as `each` does, and return the sum of its terms and its stacked extras.

        Args:
            work: Maps one item to a pair: a term of the sum, and any extra results.
            items: A pytree with the items on its first axis.
            zero: Anything with the `shape` and `dtype` of a term.
        """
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
    """The engine for one run of `work(engine)` on known values. `result` starts the run.

    At the first stage that is not compiled, it *rehearses*: it goes through all the work with zeros
    for each stage's results. Every stage then compiles in the background while the next is traced.

    Args:
        work: The pipeline, as a function of the engine.
        cache: What lasts from one run to the next: compiled code, and the results of `once`.
        memory: The bytes that one thread may need, which limit the number of threads.
        unoptimised: Whether to compile quickly, to code that runs slowly.

    Attributes:
        running_seconds: The time spent so far in running compiled code.
    """

    is_on_host = True

    def __init__(
        self,
        work: Callable[["HostEngine"], Any],
        cache: dict | None = None,
        *,
        memory: float = 0,
        unoptimised: bool = False,
    ):
        self._work = work
        self._cache = {} if cache is None else cache
        self._memory = memory
        self._unoptimised = unoptimised
        self._has_rehearsed = False
        self.running_seconds = 0.0

    def result(self) -> Any:
        """Run the work, and return its result."""
        # Padding and failed rays may hold any number. Failures are reported by their flags.
        with untraced(), np.errstate(all="ignore"):
            return self._work(self)

    def rehearse(self) -> Any:
        """Start to compile all the stages, and return a result of the right shapes and types."""
        self._has_rehearsed = True
        rehearsal = _Rehearsal(
            self._work, self._cache, memory=self._memory, unoptimised=self._unoptimised
        )
        return rehearsal.result()

    @property
    def threads(self) -> int:
        """How many threads the calling thread may share its work among."""
        return min(free_threads(), self._affordable_threads)

    @functools.cached_property
    def _affordable_threads(self) -> int:
        # This is cached because reading the limits on memory takes a millisecond.
        return devices.thread_count(self._memory)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return `make()`, which is computed in the first run and then cached under `key`."""
        if key not in self._cache:
            # If two threads both make it, both must use the same one.
            self._cache.setdefault(key, make())
        return self._cache[key]

    def program(self, stage: Stage, fixed: Fixed | tuple, examples: tuple) -> Program:
        """Return the program for `stage(*fixed, *arguments)`, for arguments like the `examples`."""
        if not isinstance(fixed, Fixed):
            fixed = Fixed(*fixed, reused=False)
        in_turn = stage.in_turn and not devices.is_gpu()
        function = _with_jets(stage.function, in_turn)
        options = COLD if self._unoptimised else stage.options
        return Program(
            stage.description, function, fixed, examples, options=options, owner=self._cache
        )

    def run_all(
        self, stage: Stage[..., T], fixed: Fixed | tuple, calls: Sequence[tuple], *, name: str = ""
    ) -> list[T]:
        """Return `stage(*fixed, *arguments)` for the `arguments` of each of the `calls`.

        Args:
            stage: The stage to run.
            fixed: The leading arguments, which all the calls share.
            calls: The remaining arguments of each call. All calls must have the same shapes.
            name: A key under which to cache the program. Give one only if every run has the same
                `fixed` and the same shapes. It saves a small observable a tenth of its time.
        """
        program = self._cache.get(name)
        if program is None:
            program = self.program(stage, fixed, calls[0])
            if not (self._has_rehearsed or program.is_started):
                self.rehearse()
            program.ready()
            if name:
                self._cache[name] = program
        start_time = time.perf_counter()
        results = program.map(calls, self.threads if len(calls) > 1 else 1)
        self.running_seconds += time.perf_counter() - start_time
        return results

    def run(self, stage: Stage[..., T], *arguments: Any) -> T:
        return self.run_all(stage, fixed=arguments, calls=[()])[0]

    def map(self, stage: Stage[..., T], shared: Any, items: Any) -> T:
        assert stage.block, "A stage that is mapped needs a `block`."
        count = jax.tree.leaves(items)[0].shape[stage.axis]
        blocks = in_blocks_of(block_size(stage.block, count), items, stage.axis)
        results = self.run_all(stage, shared, [(block,) for block in blocks])
        return joined(results, count, stage.axis)

    def in_threads(self, work: Callable[[Any], T], items: Sequence) -> list[T]:
        """Return `work(item)` for each item, computed side by side.

        Too few items to occupy every thread are taken in turn, so that each can use them all.
        """
        return in_threads(work, items, self.threads if len(items) >= self.threads else 1)

    def in_parts(self, work: Callable[[Any], T], items: Any, size: int) -> list[T]:
        """Apply `work` to consecutive parts of the items' last axis, of up to `size` items each.

        A part of that size stays in a CPU's cache, and threads share NumPy's work too. The parts
        are spread over the threads as evenly as whole units allow.
        """
        count = jax.tree.leaves(items)[0].shape[-1]
        unit_size = block_size(size, count) // _UNITS_PER_PART
        # −(−a // b) is a/b rounded up.
        num_units = -(-count // unit_size)
        parts_per_thread = -(-num_units // (_UNITS_PER_PART * self.threads))
        num_parts = min(self.threads * parts_per_thread, num_units)
        edges = unit_size * (np.arange(num_parts + 1) * num_units // num_parts)
        parts = [slice(start, stop) for start, stop in itertools.pairwise(edges.tolist())]
        return self.in_threads(lambda part: work(take(items, part)), parts)

    def each(self, work: Callable[[Any], T], items: Any) -> T:
        results = self.in_threads(lambda index: work(_item(items, index)), range(_length(items)))
        return _stacked(results)

    def add_up(self, work: Callable[[Any], tuple], items: Any, zero: Any) -> tuple[Any, Any]:
        total = None
        extras = []
        indices = range(_length(items))
        # Only as many terms as there are threads are held at once.
        for first in range(0, len(indices), self.threads):
            batch = indices[first : first + self.threads]
            for term, extra in self.in_threads(lambda index: work(_item(items, index)), batch):
                total = term if total is None else total + term
                extras.append(extra)
        return total, _stacked(extras)

    def where(self, mask: Bool[ArrayLike, " items"]) -> Int[np.ndarray, " chosen"]:
        """Return the indices at which `mask` is true."""
        return np.flatnonzero(mask)


class _Rehearsal(HostEngine):
    """An engine on which every stage is traced and starts to compile, and returns zeros."""

    is_rehearsal = True

    @property
    def threads(self) -> int:
        return 1

    def run_all(
        self, stage: Stage[..., T], fixed: Fixed | tuple, calls: Sequence[tuple], *, name: str = ""
    ) -> list[T]:
        output = self.program(stage, fixed, calls[0]).output
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), output)
        return [zeros] * len(calls)

    def in_threads(self, work: Callable[[Any], T], items: Sequence) -> list[T]:
        return [work(items[0])] * len(items)

    def where(self, mask: Bool[ArrayLike, " items"]) -> Int[np.ndarray, " chosen"]:
        """Choose one item, whatever the zeros have made of the mask, so that its stages compile."""
        return np.zeros(1, int)


def on_host(work: Callable[[HostEngine], T]) -> T:
    """Return the result of `work` on a new `HostEngine`."""
    return HostEngine(work).result()


def block_size(cpu_block: int, count: int) -> int:
    """Return how many of `count` items go in one block, if a CPU would take `cpu_block`."""
    size = cpu_block
    while devices.is_gpu() and size < min(count, _MAX_GPU_BLOCK_RATIO * cpu_block):
        size *= _GPU_BLOCK_GROWTH
    return size


@functools.cache
def _with_jets(function: Callable, in_turn: bool) -> Callable:
    # Programs are looked up by their function, so this must give the same object each time.
    return jets.with_jets(function, in_turn=in_turn)


def _length(items: Any) -> int:
    return len(jax.tree.leaves(items)[0])


def _item(items: Any, index: int) -> Any:
    return jax.tree.map(lambda array: array[index], items)


def _stacked(results: Sequence[T]) -> T:
    return jax.tree.map(lambda *parts: np.stack(parts), *jets.alike(results))
