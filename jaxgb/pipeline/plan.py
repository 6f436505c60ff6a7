"""The base classes of plans. A plan is a job as a function of y, with every array size fixed.

A plain `Plan` is compiled whole. A `StagedPlan` is a pipeline of stages, which the host can also
compile one by one. `Transformed` applies a function to another plan's value.

A job is what is asked of a problem: times or frequencies, and windows or points (`model.job`). An
`Engine` runs stages, the functions marked `@stage`, inline or one by one on the host
(`runtime.engines`).
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..numerics.matrices import AnyArray, namespace
from ..runtime.engines import INLINE, Engine, HostEngine, stage
from ..runtime.programs import COLD, WARM, Options
from ..runtime.pytrees import Module

Result = tuple[Inexact[Array, "..."], Int[Array, ""]]
"""A value, and the `Failure` flags that make it invalid. They are zero if it is valid."""


def any_failure(failures: Int[AnyArray, "..."]) -> Int[AnyArray, ""]:
    """Return the union of all the flags in an array."""
    return namespace(failures).bitwise_or.reduce(failures.ravel())


class Cost(NamedTuple):
    """The size of one evaluation of a plan.

    Attributes:
        memory: The bytes that it needs.
        beams: The number of beams or rays.
        sweeps: The total number of values that a solver updates, for a solver whose memory says
            little about its time.
    """

    memory: float
    beams: int
    sweeps: float = 0


class Plan(Module):
    """A function of y. Its arrays are leaves, so plans of equal sizes share compiled code."""

    @abc.abstractmethod
    def __call__(self, y: Float[Array, " N"]) -> Result:
        """Return the value and the failure flags at y. Any JAX transformation applies."""

    @property
    @abc.abstractmethod
    def cost(self) -> Cost:
        """The size of one evaluation."""

    @property
    def has_stages(self) -> bool:
        """Whether `evaluate` takes a `HostEngine`. If not, the host compiles the plan whole."""
        return False

    def evaluate(self, y: Any, engine: Engine) -> Result:
        """Return the same as a call, with the stages, if there are any, run by the `engine`."""
        return self(y)

    @property
    def points_per_call(self) -> int:
        """How many values of y `evaluate_points` takes at once, or 0 if it is not supported.

        It is for a plan so cheap that the calls to its stages would take longer than their work.
        """
        return 0

    def evaluate_points(self, ys: Float[np.ndarray, "count N"], engine: HostEngine) -> Result:
        """Return the value and the failures at each y, from one call of compiled code."""
        raise NotImplementedError

    @property
    def has_jacobian(self) -> bool:
        """Whether `linearise` is the quickest way to every derivative."""
        return False

    def linearise(self, y: Any, engine: HostEngine) -> tuple[Any, Any, Any]:
        """Return the flattened value, its Jacobian in y, and the failure flags."""
        raise NotImplementedError

    @property
    def options(self) -> Options:
        """How to compile the plan whole.

        The default is the quicker code generator, which halves the wait for long programs.
        """
        return WARM

    @property
    def reads_windows_on_rays(self) -> bool:
        """Whether the windows are read at points that move with y, and so are differentiated."""
        return False


class StagedPlan(Plan):
    """A pipeline of stages that either engine can run: inline, or one by one from the host."""

    @abc.abstractmethod
    def evaluate(self, y: Any, engine: Engine) -> Result:
        """Run the stages with the `engine`. On the host, y may be a jet, which has derivatives."""

    @property
    def has_stages(self) -> bool:
        return True

    def __call__(self, y: Float[Array, " N"]) -> Result:
        # The code between the stages takes a NumPy array as a sign that it runs on the host, so
        # none may remain.
        plan = jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, self)
        return plan.evaluate(y, INLINE)


class Transformed(StagedPlan):
    """A function of another plan's value.

    Attributes:
        plan: The plan whose value is transformed. Its failure flags are passed on.
        transform: The function `transform(y, value)`. It must be a pytree, so that its arrays are
            arguments of the compiled code.
    """

    plan: Plan
    transform: Callable[[Array, Array], Array]

    def evaluate(self, y: Any, engine: Engine) -> Result:
        value, failure = self.plan.evaluate(y, engine)
        return engine.run(apply_transform, self.transform, y, value), failure

    @property
    def has_stages(self) -> bool:
        return self.plan.has_stages

    @property
    def cost(self) -> Cost:
        return self.plan.cost


@stage("Compiling", COLD)
def apply_transform(transform: Callable[[Array, Array], Array], y: Array, value: Array) -> Array:
    return transform(y, value)
