"""A random speed, by a truncated Karhunen-Loève expansion of its logarithm."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..runtime.checks import integer, positive, real_dtype, warn
from ..runtime.display import Report, Table
from .distributions import Inputs, Normal
from .functions import Bounds, as_bounds, check_function
from .tables import as_positions, per_axis

_MOST_LENGTHS = 500
_ENOUGH_VARIANCE = 0.8


class RandomField(Report):
    """The speed c(x, y) = background(x)·exp(Σ √λₖ φₖ(x) yₖ), which is positive for every y.

    (λₖ, φₖ) are the leading eigenpairs, on a box, of the covariance std²·exp(−|x − x'|²/(2ℓ²)).
    Outside the box the perturbation fades over a few ℓ. Use it as
    `Problem(field, waves, field.inputs)`.

    Args:
        background: The median speed: a number, or a function of x such as a `GriddedSpeed`.
        bounds: The box, as one (low, high) pair per axis.
        std: The standard deviation of log c: 0.01 for about 1%.
        correlation_length: ℓ, as one number or one per axis.
        terms: The number of inputs.

    Attributes:
        inputs: The standard normal yₖ, named "mode0", "mode1", ...
        eigenvalues: The λₖ, largest first.
        captured: The share of the variance, over the box, that these terms hold.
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
    ):
        self.bounds, terms = as_bounds("bounds", bounds), integer("terms", terms, 1)
        dim, self._std = len(self.bounds), positive("std", std)
        if self._std > 1:
            raise ValueError(f"`std` is relative, as in 0.01 for 1% of the speed, but it is {std}.")
        if callable(background):
            check_function("`background`", background, dim)
        self._background = (
            background if callable(background) else positive("background", background)
        )
        lengths = per_axis("correlation_length", correlation_length, dim)
        self._lengths = [positive("correlation_length", length) for length in lengths]
        spans = np.ptp(self.bounds, axis=1) / self._lengths
        if spans.max() > _MOST_LENGTHS:
            raise ValueError(
                f"The box is {spans.max():,.0f} correlation lengths wide, which no short expansion "
                "describes. Give `correlation_length` in the units of `bounds`, or shrink the box."
            )
        # The covariance is a product over the axes, and so are its eigenfunctions.
        self._nodes, shares, modes = zip(*(_axis(span, terms) for span in spans), strict=True)
        products = functools.reduce(np.multiply.outer, shares)
        # Rounding must not decide the order of equal eigenvalues, as on a square.
        order = np.argsort(-np.log(products + 1e-300).round(6), axis=None, kind="stable")[:terms]
        self._picks = np.unravel_index(order, products.shape)
        self._modes = [m[:, : k.max() + 1] for m, k in zip(modes, self._picks, strict=True)]
        self.captured = min(float(products.flat[order].sum()), 1.0)
        self.eigenvalues = self._std**2 * np.ptp(self.bounds, axis=1).prod() * products.flat[order]
        self.inputs = {f"mode{k}": Normal(0, 1) for k in range(terms)}
        if self.captured < _ENOUGH_VARIANCE:
            warn(
                f"{terms} terms hold only {self.captured:.0%} of the field's variance. Raise "
                "`terms` or `correlation_length`, or shrink the box."
            )

    def __call__(self, x: Float[ArrayLike, "*points n"], y: Any) -> Float[Array, "*points"]:
        """c at one point or at many, for one y."""
        y = jnp.asarray(y, float)
        if y.shape != (len(self.inputs),):
            raise ValueError(
                f"This field has {len(self.inputs)} terms, but y has shape {y.shape}. Among other "
                f"inputs, pass its own slice, as in `field(x, y[:{len(self.inputs)}])`."
            )
        # A gather, with a zero for the products that are left out, is cheaper than a scatter.
        slots = np.full([modes.shape[1] for modes in self._modes], len(y))
        slots[self._picks] = np.arange(len(y))
        core = jnp.append(y, 0)[slots]

        def at(x: Float[Array, " n"]) -> Float[Array, ""]:
            total = core
            for j, (nodes, modes) in enumerate(zip(self._nodes, self._modes, strict=True)):
                distance = (x[j] - self.bounds[j][0]) / self._lengths[j] - nodes.astype(x.dtype)
                kernel = jnp.exp(-(distance**2) / 2)
                factors = jnp.dot(kernel, modes.astype(x.dtype), precision="highest")
                total = jnp.tensordot(factors, total, 1, precision="highest")
            median = self._background(x) if callable(self._background) else self._background
            return jnp.reshape(median, ()) * jnp.exp(self._std * total)

        return jnp.vectorize(at, signature="(n)->()")(as_positions(x, len(self.bounds)))

    def _table(self) -> Table:
        rows = [
            ("box", str(list(self.bounds))),
            ("std of log c", f"{self._std:g}"),
            ("correlation length", ", ".join(f"{length:g}" for length in self._lengths)),
            ("variance captured", f"{self.captured:.1%}"),
        ]
        return Table(f"Random speed with {len(self.inputs)} Karhunen-Loève terms", rows)


def _axis(span: float, terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nyström's method for exp(−(s − s')²/2) on [0, span].

    Returns:
        The nodes; each mode's share of the variance; and the matrix that takes the kernel between
        a point and the nodes to √λ·φ at that point, which is thus analytic.
    """
    nodes, weights = np.polynomial.legendre.leggauss(int(2.5 * span) + 10)
    nodes, roots = (nodes + 1) * span / 2, np.sqrt(weights * span / 2)
    kernel = np.exp(-(np.subtract.outer(nodes, nodes) ** 2) / 2)
    values, vectors = np.linalg.eigh(roots[:, None] * kernel * roots[None])
    values, vectors = values[::-1][:terms], vectors[:, ::-1][:, :terms]
    # The sign that LAPACK picks differs between machines.
    vectors = vectors * np.where(vectors[:1] < 0, -1, 1)
    # Dividing by a smaller root would make rounding errors larger than the mode.
    real = values > 30 * np.finfo(real_dtype()).eps * values[0]
    modes = roots[:, None] * vectors * (real / np.sqrt(np.where(real, values, 1)))[None]
    missing = (0, terms - len(values))
    return nodes, np.pad(real * values / span, missing), np.pad(modes, [(0, 0), missing])
