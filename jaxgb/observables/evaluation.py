"""One plan as a JAX function of y, by the quickest route that serves each call.

| y is | Route |
|---|---|
| a value, or under an eager derivative in a few inputs | its stages, which other jobs share |
| traced by `jit` or `vmap`, or the plan has no stages | the whole plan, in one program |
"""

import collections
import functools
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..pipeline.plan import Plan, Result
from ..runtime import devices, jets
from ..runtime.checks import concrete, full_precision, nan_on_failure, real_dtype
from ..runtime.engines import HostEngine, Stage
from ..runtime.jaxprs import untraced
from ..runtime.programs import Fixed, free_threads
from ..runtime.progress import waiting
from ..runtime.runner import ChunkRunner, PointRunner, Runner

# Up to this many inputs, forward mode gives a gradient as fast as reverse mode, and compiles in a
# third of the time. Stages are compiled for gradients and Hessians.
_FEW_INPUTS, _MOST_ORDER = 6, 2
# Hessians run on unoptimised code until they have taken as long as optimising it would.
_HASTY_SECONDS = 10
# So many cheap points repay the compilation of a program that takes several at once.
_LONG_BATCH = 4096


class Kernel(eqx.Module):
    """A plan whose value has its final shape, and is NaN if it failed."""

    plan: Plan
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, y: Float[Array, " N"]) -> Result:
        # JAX traces the derivative rules of a user's function apart from the function itself.
        with full_precision():
            value, failure = self.plan(y)
        return nan_on_failure(value, failure).reshape(self.shape), failure


@eqx.filter_jit
def _traced(kernel: Kernel, order: int, y: Array) -> tuple:
    jet = jets.seed(y, order)
    value, failure = jets.with_jets(kernel)(jet)
    return jets.as_nested_pairs(value, jet), failure


_copy_to_device = jax.jit(jnp.copy)


def _to_device(values: Any) -> Any:
    """Return NumPy results as JAX arrays."""
    # `device_put` takes a fifth of a small Q's time, and a compiled copy far less. But that would
    # compile for each new shape, so it is kept for scalars.
    if isinstance(values, np.generic | np.ndarray) and values.ndim == 0:
        return _copy_to_device(values)
    return jax.device_put(values)


def _whole(plan: Plan, y: Array) -> Result:
    return plan(y)


class Evaluation:
    """`fixed` says that the plan holds no tracer, as it does if the speed closes over one."""

    def __init__(self, plan: Plan, shape: tuple[int, ...], width: int, fixed: bool):
        self.plan, self.kernel, self._width, self._fixed = plan, Kernel(plan, shape), width, fixed
        self._staged, self._memory = fixed and plan.has_stages, plan.cost.memory
        self._kept: dict[tuple[int, bool], dict] = collections.defaultdict(dict)
        self._points_per_call = plan.points_per_call if self._staged else 0
        self._hessian_seconds = 0.0
        self._linearised: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def __call__(self, y: Float[Array, " N"]) -> Result:
        eager = isinstance(y, jax.core.Tracer) and concrete(y) is not None
        if eager and self._staged and 0 < self._width <= _FEW_INPUTS:
            return self._with_rule(0, y)
        return self._derivatives(0, y)

    def linearise(self, y: Float[np.ndarray, " N"]) -> tuple[np.ndarray, np.ndarray]:
        """The flat value and its Jacobian, for a plan that `has_jacobian`. NaN if it failed."""
        # A fit asks again for the point where its last stage ended.
        if self._linearised is None or (self._linearised[0] != y).any():
            work = functools.partial(self.plan.linearise, y.astype(real_dtype()))
            *found, failure = HostEngine(work, self._kept[1, False], memory=self._memory).result()
            value, jacobian = (
                np.asarray(each, float) * (np.nan if failure else 1) for each in found
            )
            self._linearised = y.copy(), value, jacobian
        return self._linearised[1:]

    def runner(self, count: float) -> Runner:
        """For about `count` points on each device."""
        memory = self._memory
        chunk = devices.chunk_size(memory, count)
        lone_cpu = not devices.is_gpu() and jax.local_device_count() == 1
        if not (self._fixed and lone_cpu) or (chunk > 1 and count >= _LONG_BATCH):
            return ChunkRunner(self.kernel, self._width, chunk, free_threads(memory))
        return PointRunner(self._at_points, self._output, memory, max(self._points_per_call, 1))

    @functools.cached_property
    def _output(self) -> jax.ShapeDtypeStruct:
        y = np.zeros(self._width, real_dtype())
        engine = self._points_engine(y[None]) if self._points_per_call else self._engine(y, 0)
        value, _ = engine.rehearse()
        return jax.ShapeDtypeStruct(self.kernel.shape, value.dtype)

    def _points_engine(self, ys: Float[np.ndarray, "count N"]) -> HostEngine:
        work = functools.partial(self.plan.evaluate_points, ys)
        return HostEngine(work, self._kept[0, False], memory=self._memory)

    def _at_points(self, ys: Float[np.ndarray, "count N"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at a `PointRunner`'s group of points, and their failures."""
        if not self._points_per_call:
            value, failure = self._on_host(0, ys[0])
            return np.asarray(value)[None], np.array([failure], np.int32)
        values, failures = self._points_engine(ys).result()
        if failures.any():
            values = values.copy()
            values[failures != 0] *= np.nan
        return values.reshape(len(ys), *self.kernel.shape), failures

    def _engine(self, y: Any, order: int) -> HostEngine:
        hasty = order == _MOST_ORDER and self._hessian_seconds < _HASTY_SECONDS
        work = functools.partial(self.plan.evaluate if self._staged else self._in_one_stage, y)
        memory = self._memory * (1 + self._width) ** order
        return HostEngine(work, self._kept[order, hasty], memory=memory, hasty=hasty)

    def _in_one_stage(self, y: Any, engine: HostEngine) -> Result:
        fixed = engine.once("plan", lambda: Fixed(self.plan))
        whole = Stage(_whole, "Compiling", self.plan.options)
        return engine.run_all(whole, fixed, [(y,)], name="whole")[0]

    def _on_host(self, order: int, y: Float[np.ndarray, " N"]) -> tuple:
        if order == 0 and self._points_per_call:
            values, failures = self._at_points(y[None])
            return values[0], failures[0]
        engine = self._engine(jet := jets.seed(y, order), order)
        value, failure = engine.result()
        self._hessian_seconds += engine.running_seconds * (order == _MOST_ORDER)

        value = jax.tree.map(lambda part: part.reshape(self.kernel.shape), value)
        values = jets.as_nested_pairs(value, jet)
        return jax.tree.map(lambda part: part * np.nan, values) if failure else values, failure

    def _derivatives(self, order: int, y: Float[Array, " N"]) -> tuple:
        """The value with `order` derivatives, as `jets.as_nested_pairs`, and the failures."""
        if isinstance(y, jax.core.Tracer) and concrete(y) is None:
            return _traced(self.kernel, order, y)
        with waiting("Evaluating"):
            if isinstance(y, jax.core.Tracer) or not self._fixed:
                return jax.block_until_ready(_traced(self.kernel, order, y))
            values, failure = self._on_host(order, np.asarray(y))
            with untraced():
                return _to_device(values), failure

    def _with_rule(self, order: int, y: Float[Array, " N"]) -> tuple:
        """The same, whose derivative is a product with the next order, which is computed whole."""
        function = jax.custom_jvp(functools.partial(self._derivatives, order))

        @function.defjvp
        def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
            (y,), (direction,) = primals, tangents
            if order == _MOST_ORDER:
                return jax.jvp(functools.partial(_traced, self.kernel, order), primals, tangents)
            (values, slopes), failure = self._with_rule(order + 1, y)
            change = jax.tree.map(lambda slope: _along(direction, slope), slopes)
            return (values, failure), (change, np.zeros((), jax.dtypes.float0))

        return function(y)


@jax.jit
def _along(direction: Float[Array, " N"], slopes: Array) -> Array:
    return jnp.tensordot(direction.astype(slopes.dtype), slopes, 1, precision="highest")
