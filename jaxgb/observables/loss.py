"""A source's field in decibels: as a map at one y, or at receivers as a function of y."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..methods.base import Method
from ..model.job import Job, as_receivers, job_at_frequencies, with_sources
from ..model.problem import Problem, ProblemSnapshot, as_y
from ..model.windows import Grid
from ..numerics.matrices import AnyArray, square
from ..numerics.special import hankel
from ..pipeline.plan import Plan, Transformed
from ..runtime.checks import as_leaf
from ..runtime.store import Identity
from ..scene.geometry import LineGeometry, geometry_of
from ..scene.sources import scene_at
from .advice import advised
from .defaults import FOR_SOURCES
from .field import field_of
from .observable import Observable


class _Decibels(eqx.Module):
    """From u, or from the intensity if it is not `coherent`, with the frequencies first.

    A line source's loss is relative to its own field, for which the `problem` is needed.
    """

    problem: ProblemSnapshot | None
    coherent: bool = eqx.field(static=True)
    omegas: Float[AnyArray, " frequencies"]

    @classmethod
    def of(cls, job: Job) -> "_Decibels":
        is_line = isinstance(geometry_of(job.problem), LineGeometry)
        return cls(job.problem if is_line else None, job.coherent, as_leaf(job.omegas))

    def __call__(self, y: Float[Array, " N"], u: Array) -> Float[Array, "..."]:
        rows, unit = u.reshape(len(self.omegas), -1), (4 * np.pi) ** 2
        if self.problem is not None:
            speed = scene_at(self.problem, y).sources.speed[0]
            unit = 16 / square(hankel(self.omegas[:, None] / speed))
        intensity = ((square(rows) if self.coherent else rows) * unit).reshape(u.shape)
        # NaN stays NaN, and silence must not spoil the gradient elsewhere.
        silent = intensity <= 0
        return jnp.where(silent, np.inf, -10 * jnp.log10(jnp.where(silent, 1, intensity)))


@eqx.filter_jit
def _in_decibels(decibels: _Decibels, y: Float[Array, " N"], u: Array) -> Float[Array, "..."]:
    return decibels(y, u)


def transmission_loss(
    problem: Problem,
    y: Any,
    x: Grid | Float[ArrayLike, "*points n"],
    *,
    frequency: Any,
    coherent: bool = True,
    method: Method = FOR_SOURCES,
) -> Float[Array, "..."]:
    """Decibels below the free field of a unit source at one unit of length. Silence is infinite.

    That is −20·log₁₀(4π|u|) for a point source. For a line, in Cartesian 2D, it is
    −20·log₁₀|4u/H₀(k)|, with the wavenumber k at the first source. A point on a source gets
    the value a hundredth of a wavelength away. For statistics or a fit at hydrophones, use
    `receiver_loss`.

    Args:
        problem: The medium, the sources and the inputs.
        y: The inputs' values.
        x: A `Grid`, which is fastest, or points of shape (..., n).
        frequency: One, or a list of them, which adds a first axis.
        coherent: If False, the rays' intensities add up, with no interference.
        method: `FrozenBeams()` or, for the coherent loss, `Parabolic()` or `FullWave()`.
    """
    job, axes = map_job(problem, frequency, coherent)
    u = field_of(job, axes, y, x, method)
    return _in_decibels(_Decibels.of(job), as_y(job.problem, y), u)


def map_job(problem: Problem, frequency: Any, coherent: bool) -> tuple[Job, tuple[int, ...]]:
    own = with_sources(problem, "transmission_loss", coherent=bool(coherent))
    job, axes = job_at_frequencies(own, frequency, coherent=bool(coherent))
    return dataclasses.replace(job, allows_source_points=True), axes


def field_or_intensity(
    problem: Problem, y: Any, x: Any, *, frequency: Any, coherent: bool, method: Method
) -> Array:
    """What `transmission_loss` turns into decibels."""
    return field_of(*map_job(problem, frequency, coherent), y, x, method)


def loss_of(problem: Problem, y: Any, u: Any, frequency: Any, *, coherent: bool) -> Array:
    """The decibels of a `field_or_intensity`."""
    job = map_job(problem, frequency, coherent)[0]
    return _in_decibels(_Decibels.of(job), as_y(job.problem, y), u)


class ReceiverLoss(Observable):
    _title = "Transmission loss in dB"
    _roughness = "Interference makes the loss at a point rough in y."

    def _make_plan(self, ys: np.ndarray, slack: float) -> Plan:
        return Transformed(super()._make_plan(ys, slack), _Decibels.of(self._job))

    def _first_identity(self) -> Identity:
        description, probes = super()._first_identity()
        kind = "coherent" if self._job.coherent else "incoherent"
        return Identity(description | {"loss": kind}, probes)

    def _explain(self, value: np.ndarray) -> str:
        receiver = np.argwhere(~np.isfinite(value))[0, -1]
        return (
            f"Receiver {receiver} is outside the water, on a soft wall or in a shadow, where the "
            "loss is infinite. Move it, or leave it out."
        )


def receiver_loss(
    problem: Problem,
    receivers: Float[ArrayLike, "count n"],
    *,
    frequency: Any,
    coherent: bool = True,
    method: Method = FOR_SOURCES,
) -> Observable:
    """`transmission_loss` at receivers, as a function of y for statistics and fits.

    Args:
        problem: The medium, the sources and the inputs.
        receivers: One position in each row.
        frequency: One, or a list of them, which adds an axis before the receivers'.
        coherent: If False, the rays' intensities add up, with no interference.
        method: `FrozenBeams()` or, for the coherent loss, `Parabolic()` or `FullWave()`.
    """
    own = with_sources(problem, "receiver_loss", coherent=bool(coherent))
    job, axes = job_at_frequencies(own, frequency, coherent=bool(coherent))
    job = dataclasses.replace(job, points=(points := as_receivers(own, receivers)))
    return advised(ReceiverLoss(job, method, (*axes, len(points))))
