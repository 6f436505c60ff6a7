"""One plan as a JAX function of y, by the quickest route that serves each call.

| y is | Route |
|---|---|
| a value, or under an eager derivative in a few inputs | `Stages`, whose programs are shared |
| traced by `jit` or `vmap`, or the plan has no rays | the whole plan, in one program |
"""

import functools
import time

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.jacobians import jacobians, seed
from ..planning.plan import Plan, RayPlan, Result, added
from ..planning.stages import Stages
from ..runtime import devices
from ..runtime.checks import concrete, full_precision, nan_on_failure, real_dtype
from ..runtime.jaxprs import untraced
from ..runtime.programs import Program, free_threads, in_threads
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


def _whole(kernel: Kernel, order: int, y: Array) -> tuple:
    return jacobians(kernel, order)(seed(y, order))


_traced = eqx.filter_jit(_whole)


class _Shares:
    """A whole plan at a known y, in as many threads as can share it."""

    def __init__(self, kernel: Kernel, order: int, y: np.ndarray):
        self._memory = kernel.plan.cost.memory
        self.programs = [
            Program(
                "Compiling", _whole, (Kernel(plan, kernel.shape), order), (y,), plan.options
            ).ready()
            for plan in kernel.plan.shared(free_threads(self._memory))
        ]
        self.output = self.programs[0].output

    def __call__(self, y: Float[np.ndarray, " N"]) -> tuple:
        results = in_threads(lambda program: program(y), self.programs, free_threads(self._memory))
        return added(results)


class Evaluation:
    """`fixed` says that the plan holds no tracer, as it does if the speed closes over one."""

    def __init__(self, plan: Plan, shape: tuple[int, ...], width: int, fixed: bool):
        self.plan, self.kernel, self._width, self._fixed = plan, Kernel(plan, shape), width, fixed
        self._staged = fixed and isinstance(plan, RayPlan) and not plan.steps.derivatives
        self._compiled: dict[tuple[int, bool], Stages | _Shares] = {}
        self._hessian_seconds = 0.0

    def __call__(self, y: Float[Array, " N"]) -> Result:
        eager = isinstance(y, jax.core.Tracer) and concrete(y) is not None
        if eager and self._staged and 0 < self._width <= _FEW_INPUTS:
            return self._with_rule(0, y)
        return self._derivatives(0, y)

    def runner(self, count: float) -> Runner:
        """For about `count` points on each device."""
        memory = self.plan.cost.memory
        chunk = devices.chunk_size(memory, count)
        lone_cpu = not devices.is_gpu() and jax.local_device_count() == 1
        if not (self._fixed and lone_cpu) or (chunk > 1 and count >= _LONG_BATCH):
            return ChunkRunner(self.kernel, self._width, chunk, free_threads(memory))
        output = jax.ShapeDtypeStruct(self.kernel.shape, self._code(0).output[0].dtype)
        return PointRunner(functools.partial(self._on_host, 0), output, memory)

    def _code(self, order: int) -> Stages | _Shares:
        hasty = order == _MOST_ORDER and self._hessian_seconds < _HASTY_SECONDS
        if (key := (order, hasty)) not in self._compiled:
            if self._staged:
                assert isinstance(self.plan, RayPlan)
                self._compiled[key] = Stages(self.plan, order, hasty)
            else:
                y = np.zeros(self._width, real_dtype())
                self._compiled[key] = _Shares(self.kernel, order, y)
        return self._compiled[key]

    def _on_host(self, order: int, y: Float[np.ndarray, " N"]) -> tuple:
        code, began = self._code(order), time.perf_counter()
        values, failure = code(y)
        self._hessian_seconds += (time.perf_counter() - began) * (order == _MOST_ORDER)
        if not self._staged:
            return values, failure
        axes = jax.tree.leaves(values)[0].ndim

        def finished(value: np.ndarray) -> np.ndarray:
            value = value.reshape(value.shape[: value.ndim - axes] + self.kernel.shape)
            return value * np.nan if failure else value

        return jax.tree.map(finished, values), failure

    def _derivatives(self, order: int, y: Float[Array, " N"]) -> tuple:
        """The value with `order` derivatives, nested as `jacobians` does, and the failures."""
        if isinstance(y, jax.core.Tracer) and concrete(y) is None:
            return _traced(self.kernel, order, y)
        with waiting("Evaluating"):
            if isinstance(y, jax.core.Tracer) or not self._fixed:
                return jax.block_until_ready(_traced(self.kernel, order, y))
            with untraced():
                values, failure = self._on_host(order, np.asarray(y))
                return jax.device_put(values), failure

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
