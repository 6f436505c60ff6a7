"""Transmission loss: the field of sources in decibels.

`transmission_loss` gives a map at one y, and `receiver_loss` a function of y at receivers. Both
compute the field, or the intensity if they are incoherent, and convert it with `_Decibels`.
"""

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
from ..numerics.matrices import AnyArray, squared_modulus
from ..numerics.special import hankel
from ..pipeline.plan import Plan, Transformed
from ..runtime.checks import as_leaf, concrete, warn
from ..runtime.store import Identity
from ..scene.geometry import LineGeometry, geometry_of
from ..scene.sources import scene_at
from .advice import advised
from .defaults import FOR_SOURCES
from .dry_receivers import describe_dry_receivers
from .field import field_of
from .observable import Observable


class _Decibels(eqx.Module):
    """Converts a field, whose first axis is that of the frequencies, to transmission loss.

        TL = −10·log₁₀(|u|²/|u₀|²)

    Here u₀ is the free field of a unit source at unit distance. |u₀| is 1/(4π) for a point source,
    and |H₀(k)|/4 for a line source.

    Attributes:
        problem: For a line source, the problem, which gives k at the source. Otherwise None.
        coherent: Whether the input is u. If not, it is the intensity |u|².
        omegas: The angular frequencies.
    """

    problem: ProblemSnapshot | None
    coherent: bool = eqx.field(static=True)
    omegas: Float[AnyArray, " frequencies"]

    @classmethod
    def of(cls, job: Job) -> "_Decibels":
        is_line = isinstance(geometry_of(job.problem), LineGeometry)
        return cls(
            problem=job.problem if is_line else None,
            coherent=job.coherent,
            omegas=as_leaf(job.omegas),
        )

    def __call__(self, y: Float[Array, " N"], u: Array) -> Float[Array, "..."]:
        by_frequency = u.reshape(len(self.omegas), -1)
        if self.problem is None:
            inverse_reference = (4 * np.pi) ** 2
        else:
            source_speed = scene_at(self.problem, y).sources.speed[0]
            wavenumbers = self.omegas[:, None] / source_speed
            inverse_reference = 16 / squared_modulus(hankel(wavenumbers))
        intensity = squared_modulus(by_frequency) if self.coherent else by_frequency
        relative_intensity = (intensity * inverse_reference).reshape(u.shape)
        # A NaN is not silent, and so stays NaN. Zeros are kept out of the logarithm, where they
        # would spoil the gradient at the other points.
        is_silent = relative_intensity <= 0
        decibels = -10 * jnp.log10(jnp.where(is_silent, 1, relative_intensity))
        return jnp.where(is_silent, np.inf, decibels)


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
    """Return the transmission loss: decibels below a unit source's free field at unit distance.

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

    Returns:
        The loss at the points, after any axis of frequencies. It is infinite where u is zero.
    """
    job, axes = map_job(problem, frequency, coherent)
    u = field_of(job, axes, y=y, x=x, method=method)
    return _in_decibels(_Decibels.of(job), as_y(job.problem, y), u)


def map_job(problem: Problem, frequency: Any, coherent: bool) -> tuple[Job, tuple[int, ...]]:
    """Return the job of a map, still without its points, and the axes that `frequency` adds."""
    snapshot = with_sources(problem, "transmission_loss", coherent=bool(coherent))
    job, axes = job_at_frequencies(snapshot, frequency, coherent=bool(coherent))
    return dataclasses.replace(job, allows_source_points=True), axes


def field_or_intensity(
    problem: Problem, y: Any, x: Any, *, frequency: Any, coherent: bool, method: Method
) -> Array:
    """Return what `transmission_loss` converts to decibels: u if `coherent`, or else |u|²."""
    job, axes = map_job(problem, frequency, coherent)
    return field_of(job, axes, y=y, x=x, method=method)


def to_decibels(problem: Problem, y: Any, u: Any, frequency: Any, *, coherent: bool) -> Array:
    """Convert `u`, a result of `field_or_intensity`, to transmission loss."""
    job, _ = map_job(problem, frequency, coherent)
    return _in_decibels(_Decibels.of(job), as_y(job.problem, y), u)


class ReceiverLoss(Observable):
    """The observable of `receiver_loss`."""

    _title = "Transmission loss in dB"
    _roughness = "Interference makes the loss at a point rough in y."
    # Whether a call must still warn of a receiver outside the water, at a y beyond the pilots.
    _watches_receivers = False

    def __call__(self, y: Any = ()) -> Float[Array, "..."]:
        loss = super().__call__(y)
        known_loss = concrete(loss) if self._watches_receivers else None
        if known_loss is not None and np.isinf(known_loss).any():
            self._warn_of_dry_receivers(np.asarray(concrete(as_y(self.problem, y)))[None])
        return loss

    def _describe_dry_receivers(self, ys: np.ndarray, indices: np.ndarray | None = None) -> str:
        points = np.asarray(self._job.points)
        return describe_dry_receivers(
            self._job.problem, points, ys, consequence="the loss is infinite", indices=indices
        )

    def _warn_of_dry_receivers(self, ys: np.ndarray) -> None:
        message = self._describe_dry_receivers(ys)
        self._watches_receivers = not message
        if message:
            warn(message)

    def _make_plan(self, ys: np.ndarray, safety_factor: float) -> Plan:
        return Transformed(super()._make_plan(ys, safety_factor), _Decibels.of(self._job))

    def _first_identity(self) -> Identity:
        description, probes = super()._first_identity()
        kind = "coherent" if self._job.coherent else "incoherent"
        return Identity(description | {"loss": kind}, probes)

    def _explain(self, value: np.ndarray) -> str:
        receiver = np.argwhere(~np.isfinite(value))[0, -1]
        position = np.asarray(self._job.points)[receiver].tolist()
        return self._describe_dry_receivers(self._pilots, np.array([receiver])) or (
            f"Receiver {receiver} is outside the water, on a soft boundary or in a shadow at x = "
            f"{position}, where the loss is infinite. Move it, or leave it out."
        )


def receiver_loss(
    problem: Problem,
    receivers: Float[ArrayLike, "count n"],
    *,
    frequency: Any,
    coherent: bool = True,
    method: Method = FOR_SOURCES,
) -> Observable:
    """Return the `transmission_loss` at receivers as a function of y, for statistics and fits.

    Args:
        problem: The medium, the sources and the inputs.
        receivers: One position in each row. It warns of one that is outside the water.
        frequency: One, or a list of them, which adds an axis before the receivers'.
        coherent: If False, the rays' intensities add up, with no interference.
        method: `FrozenBeams()` or, for the coherent loss, `Parabolic()` or `FullWave()`.

    Returns:
        A function of y whose value, in dB, has the shape (receivers,) or (frequencies, receivers).
    """
    snapshot = with_sources(problem, "receiver_loss", coherent=bool(coherent))
    job, axes = job_at_frequencies(snapshot, frequency, coherent=bool(coherent))
    points = as_receivers(snapshot, receivers)
    job = dataclasses.replace(job, points=points)
    loss = ReceiverLoss(job, method, (*axes, len(points)))
    # A grid is a map, which may cover the seabed on purpose.
    if snapshot.boundaries and not isinstance(receivers, Grid):
        loss._warn_of_dry_receivers(loss._pilots)
    return advised(loss)
