"""Karhunen-Loève expansions of stationary random fields of unit variance, on a box.

Lengths are in correlation lengths, from the box's low corner. An expansion is Σ √λₖ φₖ(x) yₖ, where
(λₖ, φₖ) are the leading eigenpairs of the covariance. `fractions` holds each term's λₖ, as a
fraction of the whole variance over the box.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
import scipy.spatial.distance
from jaxtyping import Array, Float, Int

from ..runtime.checks import full_precision, real_dtype
from ..runtime.memory import require_memory
from . import splines
from .matrices import AnyArray, namespace
from .points import mesh

Kernel = Callable[[np.ndarray], np.ndarray]
ROUGH_KERNELS: dict[str, Kernel] = {
    "matern32": lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r),
    "exponential": lambda r: np.exp(-r),
}
"""The correlation at a distance."""

# A grid has so many nodes for each term, so that its spline follows the roughest. It has at least
# so many in all, and on each axis.
_NODES_PER_TERM, _MIN_NODES, _MIN_NODES_ON_AXIS = 2, 512, 4
# Each further axis is stretched by this, or a cube would leave to rounding which mode is which.
_ASYMMETRY = 1e-4


def _leading(values: np.ndarray, terms: int) -> Int[np.ndarray, " terms"]:
    """Rounding must not decide the order of equal eigenvalues, as on a square."""
    return np.argsort(-np.log(values + 1e-300).round(6), axis=None, kind="stable")[:terms]


def _padded(y: Float[AnyArray, "terms ..."], slots: Int[np.ndarray, "*shape"]) -> AnyArray:
    """A gather, with a zero for the slots of terms that are left out, is cheaper than a scatter."""
    return namespace(y).concatenate([y, 0 * y[:1]])[slots]


class GaussianExpansion:
    """For the covariance exp(−r²/2). It is a product over the axes, and so are its modes."""

    def __init__(self, spans: Float[np.ndarray, " n"], terms: int):
        self._nodes, fractions, modes = zip(*(_axis(span, terms) for span in spans), strict=True)
        products = functools.reduce(np.multiply.outer, fractions)
        order = _leading(products, terms)
        picks = np.unravel_index(order, products.shape)
        self._modes = [m[:, : k.max() + 1] for m, k in zip(modes, picks, strict=True)]
        self._slots = np.full([each.shape[1] for each in self._modes], terms)
        self._slots[picks] = np.arange(terms)
        self.fractions = products.flat[order]

    def coefficients(self, y: Float[Array, " terms"]) -> Array:
        return _padded(y, self._slots)

    def at(self, coefficients: Array, x: Float[Array, " n"]) -> Float[Array, ""]:
        for j, (nodes, modes) in enumerate(zip(self._nodes, self._modes, strict=True)):
            kernel = jnp.exp(-((x[j] - nodes.astype(x.dtype)) ** 2) / 2)
            factors = jnp.dot(kernel, modes.astype(x.dtype), precision="highest")
            coefficients = jnp.tensordot(factors, coefficients, 1, precision="highest")
        return coefficients

    def on_grid(
        self, ys: Float[np.ndarray, "terms count"], axes: Sequence[np.ndarray]
    ) -> np.ndarray:
        """On the product of the `axes`, with a last axis for the columns of `ys`."""
        parts = zip(axes, self._nodes, self._modes, strict=True)
        matrices = [np.exp(-((x[:, None] - nodes) ** 2) / 2) @ modes for x, nodes, modes in parts]
        return times_matrices(matrices, _padded(ys, self._slots))


def times_matrices(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    return splines.along_axes(
        [functools.partial(np.tensordot, m, axes=1) for m in matrices], values
    )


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


class GridExpansion:
    """For any kernel: Nyström's method on a grid, and a quintic spline between its nodes.

    The box is symmetric about its centre, so each mode is even or odd along each axis. That splits
    the eigenproblem into 2ⁿ small ones, on one corner of the grid.
    """

    def __init__(self, kernel: Kernel, spans: Float[np.ndarray, " n"], terms: int):
        halves, dim = _half_counts(spans, max(_NODES_PER_TERM * terms, _MIN_NODES)), len(spans)
        size = int(halves.prod())
        require_memory(
            8.0 * (3 * 2**dim + 4) * size**2, f"A field of {terms:,} terms", "Use fewer.", host=True
        )
        self._halves, self._steps = tuple(halves.tolist()), spans / (2 * halves - 1)
        stretch = 1 + _ASYMMETRY * np.arange(dim)
        corner = self.nodes[*map(slice, halves)].reshape(size, dim) * stretch
        # The trapezoidal rule, with weights that sum to 1 over the whole box.
        weights = [np.r_[0.5, np.ones(half - 1)] / (2 * half - 1) for half in halves]
        roots = np.sqrt(functools.reduce(np.multiply.outer, weights)).ravel()

        parities = np.array(list(itertools.product((0, 1), repeat=dim)))
        images = [
            np.where(is_mirrored, spans * stretch - corner, corner) for is_mirrored in parities
        ]
        mirrored = np.array([kernel(scipy.spatial.distance.cdist(corner, each)) for each in images])
        blocks = np.tensordot((-1.0) ** (parities @ parities.T), mirrored, 1)
        values, vectors = np.linalg.eigh(roots[:, None] * blocks * roots)
        values, vectors = np.maximum(values[:, ::-1], 0), vectors[..., ::-1]

        block, rank = np.unravel_index(_leading(values, terms), values.shape)
        self.fractions, width = values[block, rank], rank.max() + 1
        self._slots = np.full((len(parities), width), terms)
        self._slots[block, rank] = np.arange(terms)
        # The sign that LAPACK picks differs between machines.
        signs = np.where(np.cos(np.arange(size)) @ vectors[..., :width] < 0, -1, 1)
        scales = signs * np.sqrt(values[:, :width] / len(parities))
        self._modes = vectors[..., :width] / roots[:, None] * scales[:, None]

    @property
    def nodes(self) -> Float[np.ndarray, "*counts n"]:
        return mesh(
            [
                step * np.arange(2 * half)
                for step, half in zip(self._steps, self._halves, strict=True)
            ]
        )

    def _parts(self, ys: Float[AnyArray, "terms count"]) -> Float[AnyArray, "*counts count"]:
        """The values on the corner. Each axis holds its even part, followed by its odd part."""
        dim, parts = len(self._halves), self._modes.astype(ys.dtype) @ _padded(ys, self._slots)
        order = [*np.arange(2 * dim).reshape(2, dim).T.ravel().tolist(), 2 * dim]
        parts = parts.reshape(*[2] * dim, *self._halves, -1).transpose(order)
        return parts.reshape(*[2 * half for half in self._halves], -1)

    def coefficients(self, y: Float[Array, " terms"]) -> Float[Array, "*wide"]:
        """Those of the spline."""
        with full_precision():
            parts = self._parts(y[:, None])[..., 0]
        return splines.along_axes([_spline_of_parts] * parts.ndim, parts)

    def on_grid(
        self, ys: Float[np.ndarray, "terms count"], axes: Sequence[np.ndarray]
    ) -> np.ndarray:
        """On the product of the `axes`, with a last axis for the columns of `ys`."""
        sides = zip(self.spline_matrices(axes), self._halves, strict=True)
        return times_matrices(
            [m @ _spline_of_parts(np.eye(2 * half)) for m, half in sides], self._parts(ys)
        )

    def spline_matrices(self, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For each axis, from a spline's coefficients to its values at these places in the box."""
        sides = zip(axes, self._steps, self._halves, strict=True)
        return [splines.design_matrix(x / step, 2 * half) for x, step, half in sides]

    def at(self, coefficients: Array, x: Float[Array, " n"]) -> Float[Array, ""]:
        return splines.evaluate(coefficients, x / self._steps.astype(x.dtype), [None] * len(x))


def _spline_of_parts(parts: np.ndarray) -> np.ndarray:
    even, odd = np.split(parts, 2)
    return splines.prefilter(np.concatenate([even + odd, (even - odd)[::-1]]))


def _half_counts(spans: Float[np.ndarray, " n"], nodes: int) -> Int[np.ndarray, " n"]:
    """Half the counts along each axis, for at least so many `nodes`, about equally far apart."""
    halves = np.full(len(spans), _MIN_NODES_ON_AXIS // 2)
    while (2.0 * halves).prod() < nodes:
        halves[np.argmax(spans / (2 * halves - 1))] += 1
    return halves
