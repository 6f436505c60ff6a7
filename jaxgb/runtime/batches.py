"""Evaluating a function at many points: in chunks, on every device, losing no work."""

import abc
import contextlib
import os
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from . import devices, processes
from .checks import concrete, is_traced, real_dtype
from .programs import free_threads
from .progress import progress_bar, showing, waiting
from .runner import ChunkRunner, Runner, map_points
from .store import Identity, Store, StoreError, StorePath, agree
from .tracing import Traced, as_kernel

# Between rounds, values are saved, the bar moves and Ctrl-C is heard.
_ROUND_SECONDS = 0.25
_RECOGNITION_SECONDS = 1.0

_NOT_FINITE = "The value is NaN or infinite. Check the inputs' ranges."
TRACED_FUNCTION = (
    "The function closes over a value that `grad`, `jit` or `vmap` traces, but this call decides "
    "on the host what to do next, so it cannot be traced. `collocate` and `monte_carlo` can."
)


class EvaluationError(ValueError):
    """Some points have no finite value.

    Attributes:
        points: All the points of the call, of shape (count, N).
        values: Their values, NaN or infinite at the points that failed.
    """

    def __init__(self, message: str, points: np.ndarray, values: np.ndarray):
        super().__init__(message)
        self.points, self.values = points, values

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.points, self.values)


class Batched(abc.ABC):
    """A function of y that knows its own cost, and how to recover from a failed evaluation."""

    # Why a sparse grid may fail on it, if it is not smooth uniformly in the frequency.
    _roughness = ""

    @abc.abstractmethod
    def _runner(self, width: int, count: float) -> Runner:
        """For about `count` points on each device. It raises if their `width` is wrong."""

    @abc.abstractmethod
    def _repair(self, y: Float[np.ndarray, " N"]) -> Inexact[ArrayLike, "..."]:
        """The value where the status is not 0, or a `ValueError`. Every process calls it."""

    @abc.abstractmethod
    def _identity(self) -> Identity:
        """What a store must have been made for."""

    def _first_identity(self) -> Identity:
        """The same, as stores recorded it before that record had a version."""
        return self._identity()

    @property
    def _is_padding(self) -> Any:
        """Which entries of a value are NaN at every y, and mean nothing."""
        return False

    def _explain(self, value: np.ndarray) -> str:
        """Why a value whose status is 0 is not finite."""
        return _NOT_FINITE

    @property
    def _is_traced(self) -> bool:
        """Whether it closes over a value that JAX traces."""
        return False

    def _traced_values(self, points: np.ndarray, progress: bool | None) -> Array:
        """If it does, its values, which are NaN where it fails."""
        raise TypeError(TRACED_FUNCTION)

    def _opened(self, path: str, oldest: Callable[[int], list[np.ndarray]]) -> None:  # noqa: B027
        """Called when such a store is used. `oldest(count)` gives its first points and values."""


class Evaluator:
    """`f` at many points: `Evaluator(f)(points)` has the shape (count, *shape of f).

    Under `jax.distributed`, every process makes the same calls and gets all the values.

    Args:
        f: A JAX function of one vector y, or a `Batched`.
        store: A file that keeps finished evaluations, so that none is done twice.
        progress: Whether to show a bar. By default, long work does on a terminal or in a notebook.
    """

    def __init__(
        self,
        f: Callable[..., Any] | Batched,
        store: StorePath = None,
        progress: bool | None = None,
    ):
        if not (callable(f) or isinstance(f, Batched)):
            raise TypeError(f"`f` must be a function of the vector y, but it is {f!r}.")
        if store is not None and not isinstance(store, str | os.PathLike):
            raise TypeError(f"`store` must be the path of a file, but it is {store!r}.")
        self._f, self._path, self._progress = f, store, progress
        self._traced: dict[tuple[int, np.dtype], Traced] = {}
        self._store: Store | None = None
        self._layout: tuple[int, np.dtype] | None = None
        # A plain function is known only by its values, so an empty store proves nothing yet.
        self._recognised = isinstance(f, Batched)

    def __call__(self, points: Float[ArrayLike, "count N"]) -> Inexact[np.ndarray, "count ..."]:
        """The values. If any is not finite, finish the others and raise `EvaluationError`."""
        if self.is_traced((points := _as_points(points)).shape[1]):
            raise TypeError(TRACED_FUNCTION)
        with showing(self._progress):
            return self._evaluate(points)

    def with_derivatives(self, points: Float[np.ndarray, "count N"]) -> Inexact[Any, "count ..."]:
        """The same, but as a tracer if `f` closes over a value that JAX traces."""
        points = _as_points(points)
        if (values := self._traced_values(points)) is None:
            return self(points)
        if self._path is not None:
            raise TypeError(
                "A store holds no derivatives. Leave `store` out under `grad` or `jit`."
            )
        if (known := concrete(values)) is not None:
            self._require_finite(points, known, {})
        return values

    def is_traced(self, width: int) -> bool:
        """Whether `f` closes over a value that JAX traces."""
        if isinstance(self._f, Batched):
            return self._f._is_traced
        return is_traced(self._kernel(width).constants)

    def _traced_values(self, points: np.ndarray) -> Array | None:
        if not self.is_traced(points.shape[1]):
            return None
        if isinstance(self._f, Batched):
            return self._f._traced_values(points, self._progress)
        return map_points(self._kernel(points.shape[1]), points)

    def _kernel(self, width: int) -> Traced:
        if (key := (width, real_dtype())) not in self._traced:
            self._traced[key] = as_kernel(cast(Callable, self._f), width)
        return self._traced[key]

    def _evaluate(self, points: Float[np.ndarray, "count N"]) -> Inexact[np.ndarray, "count ..."]:
        run = self._runner(points)
        values = np.full((len(points), *run.output.shape), np.nan, run.output.dtype)
        missing = np.arange(len(points))
        if self._path is not None:
            found, stored = self._load(run, points)
            values[found], missing = stored, missing[~found]
            run = self._runner(points[missing])
        causes: dict[int, str] = {}
        done = len(points) - len(missing)
        with progress_bar(self._progress, total=len(points), initial=done, unit="point") as bar:
            for part, new, status, _ in _rounds(run, points[missing]):
                rows, failed = missing[part], missing[part][status != 0]
                values[rows[status == 0]] = new[status == 0]
                self._save(run, points[rows], values[rows])
                bar.update(len(rows) - len(failed))
                for row in failed:
                    assert isinstance(self._f, Batched)
                    try:
                        values[row] = self._f._repair(points[row])
                    except (ValueError, MemoryError) as error:
                        causes[row] = str(error)
                    self._save(run, points[row, None], values[row, None])
                    bar.update()
        for row in (
            np.flatnonzero(~self._finite(values))[:1] if isinstance(self._f, Batched) else ()
        ):
            causes.setdefault(row, cast(Batched, self._f)._explain(values[row]))
        self._require_finite(points, values, causes)
        return values

    def _runner(self, points: Float[np.ndarray, "count N"]) -> Runner:
        width, share = points.shape[1], len(points) / jax.device_count()
        if isinstance(self._f, Batched):
            return self._f._runner(width, share)
        kernel = self._kernel(width)
        # Work on the host gains nothing from a chunk, and would be repeated for its padding. Nor
        # need it be safe in threads.
        if kernel.program.calls_back:
            return ChunkRunner(kernel, width, 1)
        single = ChunkRunner(kernel, width, 1)
        memory = single.program.memory + 16 * single.output.size
        return ChunkRunner(kernel, width, devices.chunk_size(memory, share), free_threads(memory))

    def _load(self, run: Runner, points: np.ndarray) -> list[np.ndarray]:
        layout = points.shape[1], real_dtype()

        def load() -> tuple[np.ndarray, np.ndarray]:
            if self._store is None or self._layout != layout:
                assert self._path is not None
                identity, first_version = Identity({"function": "a plain JAX function"}, {}), None
                if isinstance(self._f, Batched):
                    identity, first_version = self._f._identity(), self._f._first_identity
                output = np.empty(run.output.shape, run.output.dtype)
                self._store = Store(self._path, identity, layout[0], output, first_version)
                self._layout = layout
            return self._store.load(points)

        loaded = processes.on_leader(load, StoreError)
        if not self._recognised:
            self._recognise(run)
        if isinstance(self._f, Batched) and self._on_store(lambda s: [s.has_first_version])[0]:
            self._f._opened(str(self._path), self._oldest)
        return loaded

    def _oldest(self, count: int) -> list[np.ndarray]:
        return self._on_store(lambda store: store.sample(count, oldest=True))

    def _on_store(self, work: Callable[[Store], Any]) -> list[np.ndarray]:
        return processes.on_leader(lambda: work(self._store) if self._store else (), StoreError)

    def _recognise(self, run: Runner) -> None:
        """Compute stored values again: four, and more while that takes no time to speak of."""
        costly = any(kernel.program.calls_back for kernel in self._traced.values())
        most = 4 if costly else max(4, min(4096, 2**20 // max(run.output.size, 1)))
        points, stored = self._on_store(lambda store: store.sample(most))
        fresh, spent = stored.copy(), 0.0
        for part, new, _, seconds in _rounds(self._runner(points), points):
            # The first round compiles, so its time says nothing of the function's cost.
            fresh[part], spent = new, spent + seconds * (part.start > 0)
            if part.stop >= 4 and spent > _RECOGNITION_SECONDS:
                break

        def compare(store: Store) -> tuple[()]:
            if not agree(stored, fresh):
                raise store.mismatch("the function now gives other values at the stored points")
            return ()

        self._on_store(compare)
        self._recognised = len(points) > 0

    def _save(self, run: Runner, points: np.ndarray, values: np.ndarray) -> None:
        if self._path is None or not (good := self._finite(values)).any():
            return

        def save(store: Store) -> list[bool]:
            return [store.save(points[good], values[good], if_empty=not self._recognised)]

        while not self._on_store(save)[0]:
            self._recognise(run)
        self._recognised = True

    def _require_finite(
        self, points: np.ndarray, values: np.ndarray, causes: dict[int, str]
    ) -> None:
        if len(bad := np.flatnonzero(~self._finite(values))):
            cause = causes.get(bad[0], _NOT_FINITE)
            raise EvaluationError(
                f"The evaluation failed at {len(bad)} of {len(points)} points, first at point "
                f"{bad[0]}, y = {points[bad[0]].tolist()}. {cause} The other values are in this "
                "error's `.values`.",
                points,
                values,
            )

    def _finite(self, values: np.ndarray) -> np.ndarray:
        is_padding = self._f._is_padding if isinstance(self._f, Batched) else False
        return np.asarray((np.isfinite(values) | is_padding).all(tuple(range(1, values.ndim))))


def _as_points(points: Any) -> Float[np.ndarray, "count N"]:
    if isinstance(points, Tracer):
        raise TypeError("A batch of points cannot be traced. Inside JAX code, use `jax.vmap`.")
    points = np.asarray(points)
    if points.ndim != 2 or points.dtype.kind not in "iuf":
        raise ValueError(
            "The points must be real, with the shape (count, inputs), but they have the shape "
            f"{points.shape} and the type {points.dtype}."
        )
    points = np.ascontiguousarray(points, np.float64)
    if jax.process_count() > 1:
        digests = processes.gather(zlib.crc32(repr(points.shape).encode() + points.tobytes()))
        if any(digest != digests[0] for digest in digests):
            raise ValueError(
                "The processes ask for different points. Each must make the same call, with the "
                "same random key: the work is shared out for you."
            )
    return points


def _rounds(
    run: Runner, points: Float[np.ndarray, "count N"]
) -> Iterator[tuple[slice, np.ndarray, Int[np.ndarray, " part"], float]]:
    """Slices of `points`, with their values, statuses and seconds. All processes see the same."""
    steps = np.array([step for (step,) in processes.gather(run.step)])
    start, chunks, rank = 0, 1, jax.process_index()
    while start < len(points):
        size = min(chunks * steps.sum(), len(points) - start)
        edges = start + np.cumsum([0, *steps]) * size // steps.sum()
        clock = time.perf_counter()
        # After the first round, the bar shows what is happening.
        with contextlib.nullcontext() if start else waiting("Evaluating the first points"):
            mine = run(points[edges[rank] : edges[rank + 1]])
        values, status, times = zip(
            *processes.gather(*mine, time.perf_counter() - clock), strict=True
        )
        seconds = max(float(np.max(times)), 1e-6)
        yield slice(start, start + size), np.concatenate(values), np.concatenate(status), seconds
        start += size
        chunks = int(np.clip(chunks * _ROUND_SECONDS / seconds, 1, 8 * chunks))
