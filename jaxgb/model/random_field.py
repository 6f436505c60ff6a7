"""A random speed, by a truncated Karhunen-Loève expansion of its logarithm.

`numerics/karhunen_loeve.py` computes the expansion, for unit variance and with positions measured
in correlation lengths from the box's lowest corner. `RandomField` gives it the user's units.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..numerics import splines
from ..numerics.karhunen_loeve import (
    ROUGH_KERNELS,
    GaussianExpansion,
    GridExpansion,
    times_matrices,
)
from ..numerics.points import mesh
from ..runtime.checks import choose, integer, positive, warn
from ..runtime.display import Report, Table
from .distributions import Inputs, Normal
from .functions import Bounds, as_bounds, check_function
from .tables import as_positions, per_axis

Covariance = Literal["gaussian", "matern32", "exponential"]

# `std` is relative to the speed. A larger value than this is probably an absolute one, by mistake.
_MAX_STD = 1
# No short expansion describes a box that is more correlation lengths wide than this. Such a box
# usually means that the two were given in different units.
_MAX_CORRELATION_LENGTHS = 500
# With a smaller fraction of the variance than this, the terms describe a visibly smoother and
# weaker field than the user asked for, so a warning is given.
_MIN_CAPTURED_VARIANCE = 0.8


class RandomField(Report):
    """The speed c(x, y) = background(x)·exp(Σ √λₖ φₖ(x) yₖ), which is positive for every y.

    (λₖ, φₖ) are the leading eigenpairs, on a box, of the covariance std²·ρ(|x − x'|/ℓ). Use it as
    `Problem(field, waves, field.inputs)`.

    | `covariance` | ρ(r) | Outside the box, the perturbation |
    |---|---|---|
    | "gaussian" | exp(−r²/2) | fades over a few ℓ |
    | "matern32" | (1 + √3·r)·exp(−√3·r) | keeps its value on the edge |
    | "exponential" | exp(−r) | keeps its value on the edge |

    Args:
        background: The median speed: a number, or a function of x such as a `GriddedSpeed`.
        bounds: The box, as one (low, high) pair per axis.
        std: The standard deviation of log c: 0.01 for about 1%.
        correlation_length: ℓ, as one number or one per axis.
        terms: The number of inputs.
        covariance: The name of ρ in the table. The last two are rough. They take hundreds or
            thousands of terms, but their cost at a point does not grow with that number.

    Attributes:
        inputs: The standard normal yₖ, named "mode0", "mode1", ...
        eigenvalues: The λₖ, largest first.
        captured: The fraction of the variance, over the box, that these terms describe.
    """

    bounds: Bounds
    inputs: Inputs
    eigenvalues: Float[np.ndarray, " terms"]
    captured: float

    def __init__(
        self,
        background: float | Callable[..., Any],
        bounds: Any,
        *,
        std: float,
        correlation_length: Any,
        terms: int,
        covariance: Covariance = "gaussian",
    ):
        self.bounds = as_bounds("bounds", bounds)
        dim = len(self.bounds)
        terms = integer("terms", terms, 1)
        self._std = positive("std", std)
        if self._std > _MAX_STD:
            raise ValueError(f"`std` is relative, as in 0.01 for 1% of the speed, but it is {std}.")
        if callable(background):
            check_function("`background`", background, dim)
        self._background = (
            background if callable(background) else positive("background", background)
        )

        lengths = per_axis("correlation_length", correlation_length, dim)
        self._lengths = [positive("correlation_length", length) for length in lengths]
        box_widths = np.ptp(self.bounds, axis=1)
        spans = box_widths / self._lengths
        if spans.max() > _MAX_CORRELATION_LENGTHS:
            raise ValueError(
                f"The box is {spans.max():,.0f} correlation lengths wide, which no short expansion "
                "describes. Give `correlation_length` in the units of `bounds`, or shrink the box."
            )

        self._covariance = choose("covariance", covariance, Covariance)
        self._expansion = (
            GaussianExpansion(spans, terms)
            if covariance == "gaussian"
            else GridExpansion(ROUGH_KERNELS[covariance], spans, terms)
        )
        variance_fractions = self._expansion.fractions
        self.captured = min(float(variance_fractions.sum()), 1.0)
        # All the eigenvalues together add up to the variance times the box's volume.
        self.eigenvalues = self._std**2 * box_widths.prod() * variance_fractions
        # `_with_median` sets this to the spline coefficients of log(median/background).
        self._log_median: Any = None
        self.inputs = {f"mode{k}": Normal(0, 1) for k in range(terms)}
        if self.captured < _MIN_CAPTURED_VARIANCE:
            warn(
                f"{terms} terms hold only {self.captured:.0%} of the field's variance. Raise "
                "`terms` or `correlation_length`, or shrink the box."
            )

    def __call__(self, x: Float[ArrayLike, "*points n"], y: Any) -> Float[Array, "*points"]:
        """Return the speed at one point or at many, for one y.

        Args:
            x: The points, with their coordinates on the last axis. In one dimension that axis may
                be left out.
            y: One entry for each term of the expansion.
        """
        y = jnp.asarray(y, float)
        if y.shape != (len(self.inputs),):
            raise ValueError(
                f"This field has {len(self.inputs)} terms, but y has shape {y.shape}. Among other "
                f"inputs, pass its own slice, as in `field(x, y[:{len(self.inputs)}])`."
            )
        coefficients = self._std * self._expansion.coefficients(y)
        if self._log_median is not None:
            coefficients += self._log_median.astype(y.dtype)
        corner = np.array(self.bounds)[:, 0]

        def at(x: Float[Array, " n"]) -> Float[Array, ""]:
            scaled = (x - corner.astype(x.dtype)) / np.array(self._lengths, x.dtype)
            log_change = self._expansion.at(coefficients, scaled)
            median = self._background(x) if callable(self._background) else self._background
            return jnp.reshape(median, ()) * jnp.exp(log_change)

        return jnp.vectorize(at, signature="(n)->()")(as_positions(x, len(self.bounds)))

    def _with_median(self, median: Callable[[np.ndarray], np.ndarray]) -> "RandomField":
        """Return a copy of a rough field, with another background that costs nothing to evaluate.

        The background's logarithm is added to the spline that the expansion already evaluates.

        Args:
            median: The new background, as a NumPy function of many points.
        """
        assert isinstance(self._expansion, GridExpansion)
        corner = np.array(self.bounds)[:, 0]
        speeds = median(self._expansion.nodes * self._lengths + corner)
        field = copy.copy(self)
        # Dividing by a typical speed makes the logarithm small, so it keeps its digits in float32.
        field._background = float(np.median(speeds))
        logarithms = np.log(speeds / field._background)
        field._log_median = splines.along_axes([splines.prefilter] * speeds.ndim, logarithms)
        return field

    def _scaled(self, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return a grid's axes in correlation lengths from the box's lowest corner."""
        sides = zip(axes, self.bounds, self._lengths, strict=True)
        return [(x - low) / length for x, (low, _), length in sides]

    def _log_change(
        self, ys: Float[np.ndarray, "terms count"], axes: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return Σ √λₖ φₖ yₖ on a grid in the box, with a last axis for the columns of `ys`."""
        return self._std * self._expansion.on_grid(ys, self._scaled(axes))

    def _median(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Return the speed at y = 0, on a grid in the box."""
        if callable(self._background):
            return speeds_at(self._background, mesh(axes))
        if self._log_median is None:
            return np.full([len(x) for x in axes], self._background)
        matrices = cast(GridExpansion, self._expansion).spline_matrices(self._scaled(axes))
        return self._background * np.exp(times_matrices(matrices, self._log_median))

    def _table(self) -> Table:
        rows = [
            ("box", str(list(self.bounds))),
            ("covariance", self._covariance),
            ("std of log c", f"{self._std:g}"),
            ("correlation length", ", ".join(f"{length:g}" for length in self._lengths)),
            ("variance captured", f"{self.captured:.1%}"),
        ]
        return Table(f"Random speed with {len(self.inputs)} Karhunen-Loève terms", rows)


def speeds_at(function: Callable[..., Any], x: Float[np.ndarray, "*points n"]) -> np.ndarray:
    """Return the values of a JAX function of one point at many points, as a NumPy array."""
    values = jax.jit(jax.vmap(lambda point: function(point)))(x.reshape(-1, x.shape[-1]))
    return np.asarray(values, float).reshape(x.shape[:-1])
