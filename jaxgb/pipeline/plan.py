"""A job with all its sizes fixed."""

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
"""A value, and the sum of the `Failure`s that spoil it."""


def any_failure(failures: Int[AnyArray, "..."]) -> Int[AnyArray, ""]:
    return namespace(failures).bitwise_or.reduce(failures.ravel())


class Cost(NamedTuple):
    """Bytes for one evaluation, and the number of beams or rays.

    `sweeps` counts the values that a solve updates in all, where its memory says little of its
    time.
    """

    memory: float
    beams: int
    sweeps: float = 0


class Plan(Module):
    """A function of y. Its arrays are leaves, so plans of equal sizes share compiled code."""

    @abc.abstractmethod
    def __call__(self, y: Float[Array, " N"]) -> Result:
        """Any JAX transformation applies."""

    @property
    @abc.abstractmethod
    def cost(self) -> Cost: ...

    @property
    def has_stages(self) -> bool:
        """Whether `evaluate` takes a `HostEngine`. If not, the host compiles the plan whole."""
        return False

    def evaluate(self, y: Any, engine: Engine) -> Result:
        return self(y)

    @property
    def points_per_call(self) -> int:
        """How many values of y `evaluate_points` takes at once, or 0 if the plan has no such way.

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
        """The flat value, its Jacobian in y, and the failures."""
        raise NotImplementedError

    @property
    def options(self) -> Options:
        """How to compile it whole. The quicker code generator halves the wait for long programs."""
        return WARM

    @property
    def reads_windows_on_rays(self) -> bool:
        """Whether y moves the windows' argument, so that its derivatives need theirs."""
        return False


class StagedPlan(Plan):
    """A pipeline that either engine can run."""

    @abc.abstractmethod
    def evaluate(self, y: Any, engine: Engine) -> Result:
        """On the host, y may be a jet."""

    @property
    def has_stages(self) -> bool:
        return True

    def __call__(self, y: Float[Array, " N"]) -> Result:
        # The indexing between the stages takes NumPy arrays for a sign that it is on the host.
        plan = jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, self)
        return plan.evaluate(y, INLINE)


class Transformed(StagedPlan):
    """Another plan's value, after `transform(y, value)`, which is a pytree."""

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
