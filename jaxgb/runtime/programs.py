"""Compiled programs that equal work shares, and the host threads that run them side by side."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.experimental
import numpy as np

from . import devices
from .checks import full_precision, real_dtype
from .jaxprs import untraced
from .progress import waiting

# Programs that outlive the objects which use them. A study has about five, of 10 to 50 MB each.
KEPT_PROGRAMS = 32
_kept: dict[tuple, Any] = {}

# XLA's options for a CPU, by what a program is for. Its older code generator takes a third less
# time, and its code is as quick except in long elementwise loops. Those gain from wide vectors.
# Unoptimised code compiles in a third of the time again, and runs two to five times slower.
Options = tuple[tuple[str, Any], ...]
HOT: Options = (("xla_cpu_prefer_vector_width", 512),)
WARM: Options = (*HOT, ("xla_cpu_use_fusion_emitters", False))
COLD: Options = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))


class Program:
    """`function(*fixed, *arguments)`, compiled on first use for arguments like the `examples`.

    The arrays of `fixed` are arguments of the compiled code too. So all that differ only in those
    share it, and a call need not look at the rest. It runs on values, under no transformation.
    """

    def __init__(
        self, doing: str, function: Callable, fixed: tuple, examples: tuple, options: Options = ()
    ):
        leaves, tree = jax.tree.flatten(fixed)
        static = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        with untraced():
            self._arrays = jax.device_put([leaf for leaf in leaves if eqx.is_array(leaf)])
        given, layout = jax.tree.flatten((self._arrays, *examples))
        shapes = tuple((a.shape, a.dtype) for a in given)
        self._doing, self._source = doing, (function, (tree, static), (layout, shapes), options)
        # The code that is traced depends on these too.
        self._key = (
            self._source,
            devices.is_gpu(),
            real_dtype(),
            jax.config.values["jax_default_device"],
        )

    @property
    def is_compiled(self) -> bool:
        return self._key in _kept

    @functools.cached_property
    def _build(self) -> "_Build":
        """Traced in this thread, under its settings, and then compiled in the background."""
        if (build := _kept.pop(self._key, None)) is None:
            with waiting(self._doing):
                build = _start(*self._source)
        _kept[self._key] = build
        for oldest in list(_kept)[:-KEPT_PROGRAMS]:
            _kept.pop(oldest, None)
        return build

    @functools.cached_property
    def _code(self) -> Any:
        try:
            with contextlib.nullcontext() if self._build.code.done() else waiting(self._doing):
                return self._build.code.result()
        except Exception:
            # A failure, such as a lack of memory, must not outlast its cause.
            _kept.pop(self._key, None)
            vars(self).pop("_build", None)
            raise

    def ready(self) -> "Program":
        """Compiled by now, so that threads can call it."""
        assert self._code is not None
        return self

    @property
    def output(self) -> Any:
        """The shapes and types of the results. They are known before the code is compiled."""
        return self._build.output

    @property
    def memory(self) -> float:
        """The compiler's count of the bytes that a call needs."""
        return getattr(self._code.memory_analysis(), "temp_size_in_bytes", 2**24)

    def __call__(self, *arguments: Any) -> Any:
        """The results, as NumPy arrays."""
        return jax.tree.map(np.asarray, self._code(self._arrays, *arguments))

    def map(self, calls: Sequence[tuple]) -> list:
        """The results of several calls: side by side in threads, or queued on a GPU."""
        code = functools.partial(self._code, self._arrays)
        if devices.is_gpu():
            return jax.device_get([code(*arguments) for arguments in calls])
        return in_threads(lambda a: jax.tree.map(np.asarray, code(*a)), calls, free_threads())


class _Build(NamedTuple):
    output: Any
    code: Future


def _start(function: Callable, fixed: tuple, given: tuple, options: Options) -> _Build:
    (tree, static), (layout, shapes) = fixed, given

    def call(arrays: list, *arguments: Any) -> Any:
        rest = iter(arrays)
        leaves = [next(rest) if leaf is None else leaf for leaf in static]
        return function(*tree.unflatten(leaves), *arguments)

    call.__name__ = function.__name__
    with untraced(), full_precision():
        examples = layout.unflatten([jax.ShapeDtypeStruct(*shape) for shape in shapes])
        lowered = jax.jit(call).lower(*examples)
    output = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), lowered.out_info)
    options = options if jax.default_backend() == "cpu" else ()
    return _Build(output, _submit(functools.partial(_compile, lowered, options), "compile"))


def _compile(lowered: Any, options: Options) -> Any:
    # XLA's options come and go, and it refuses at once one that it does not know.
    for count in range(len(options), 0, -1):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(dict(options[:count]))
    return lowered.compile()


_worker = threading.local()


@functools.cache
def _pool(job: str, process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork keeps no threads."""
    return ThreadPoolExecutor(
        os.cpu_count(), f"jaxgb-{job}", lambda: setattr(_worker, "busy", True)
    )


def _submit(work: Callable[[], Any], job: str) -> Future:
    """Run `work` in another thread, in this one's precision, which may be set for it alone."""
    enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]
    double = real_dtype() == np.float64

    def run() -> Any:
        with enable_x64(double):
            return work()

    return _pool(job, os.getpid()).submit(run)


def free_threads(memory: float = 0) -> int:
    """How many threads this one may hand work to. Work that was handed out is not split again."""
    return 1 if getattr(_worker, "busy", False) else devices.thread_count(memory)


def in_threads(work: Callable[[Any], Any], items: Sequence, threads: int) -> list:
    """`work` for each item, in order. Compiled code lets go of Python's lock, so cores add up."""
    if min(threads, len(items)) <= 1:
        return [work(item) for item in items]
    results, places, stop = [None] * len(items), iter(range(len(items))), threading.Event()

    def serve() -> None:
        while not stop.is_set() and (k := next(places, None)) is not None:
            results[k] = work(items[k])

    futures = [_submit(serve, "run") for _ in range(min(threads, len(items)))]
    try:
        for future in futures:
            future.result()
    finally:
        stop.set()
    return results
