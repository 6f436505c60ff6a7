"""Karhunen-Loève expansions of stationary random fields of unit variance, on a box.

An expansion is Σ √λₖ φₖ(x) yₖ, where (λₖ, φₖ) are the leading eigenpairs of the covariance. Lengths
are in correlation lengths, from the box's low corner.

`GaussianExpansion` is for the Gaussian covariance, and `GridExpansion` for any other. In both,
`coefficients(y)` does the work that is common to all points, and `at` then evaluates the field at
one point, in JAX. `on_grid` evaluates many fields on a tensor grid, in NumPy.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
import scipy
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
"""The correlation as a function of the distance."""

# A grid has this many nodes for each term, so that its spline follows the roughest mode.
_NODES_PER_TERM = 2
# An expansion with few terms still needs enough nodes to resolve the kernel.
_MIN_NODES = 512
# However thin the box is, each axis has two nodes on either side of its centre.
_MIN_NODES_ON_AXIS = 4
# Each further axis is stretched by this, or a cube would leave to rounding which mode is which.
_ASYMMETRY = 1e-4

# The Gauss-Legendre nodes per correlation length, which must resolve the Gaussian kernel.
_GAUSS_NODES_PER_LENGTH = 2.5
# These are added, so that a short axis has enough nodes for its higher modes.
_EXTRA_GAUSS_NODES = 10
# A mode is dropped if its eigenvalue is under this many rounding errors of the largest one.
# Dividing by a smaller root would make rounding errors larger than the mode.
_MIN_EIGENVALUE_IN_EPS = 30

# Eigenvalues whose logarithms agree to this many decimals count as equal, so that rounding does
# not decide their order, as it would on a square.
_EIGENVALUE_DECIMALS = 6
# This keeps the logarithm of a zero eigenvalue finite.
_TINY_EIGENVALUE = 1e-300


def _leading_indices(eigenvalues: np.ndarray, terms: int) -> Int[np.ndarray, " terms"]:
    """Return the flat indices of the `terms` largest eigenvalues, in descending order."""
    logarithms = np.log(eigenvalues + _TINY_EIGENVALUE).round(_EIGENVALUE_DECIMALS)
    return np.argsort(-logarithms, axis=None, kind="stable")[:terms]


def _fill_slots(y: Float[AnyArray, "terms ..."], slots: Int[np.ndarray, "*shape"]) -> AnyArray:
    """Return y[slots], with a zero where a slot is len(y), which marks a mode that is left out.

    This gather is cheaper than a scatter into zeros.
    """
    return namespace(y).concatenate([y, 0 * y[:1]])[slots]


class GaussianExpansion:
    """The expansion for the covariance exp(−r²/2).

    That covariance is a product over the axes, and so are its modes.

    Args:
        spans: The lengths of the box's sides.
        terms: The number of modes to keep.

    Attributes:
        fractions: Each term's λₖ, as a fraction of the whole variance over the box.
    """

    def __init__(self, spans: Float[np.ndarray, " n"], terms: int):
        axis_expansions = [_gaussian_axis_modes(span, terms) for span in spans]
        self._nodes, axis_fractions, axis_modes = zip(*axis_expansions, strict=True)
        fractions = functools.reduce(np.multiply.outer, axis_fractions)
        leading = _leading_indices(fractions, terms)
        mode_numbers = np.unravel_index(leading, fractions.shape)
        self._modes = [
            modes[:, : numbers.max() + 1]
            for modes, numbers in zip(axis_modes, mode_numbers, strict=True)
        ]
        self._slots = np.full([modes.shape[1] for modes in self._modes], terms)
        self._slots[mode_numbers] = np.arange(terms)
        self.fractions = fractions.flat[leading]

    def coefficients(self, y: Float[Array, " terms"]) -> Array:
        """Return y as a tensor with an entry for each product of the axes' modes."""
        return _fill_slots(y, self._slots)

    def at(self, coefficients: Array, x: Float[Array, " n"]) -> Float[Array, ""]:
        """Return the field with these `coefficients` at the point x."""
        for axis, (nodes, modes) in enumerate(zip(self._nodes, self._modes, strict=True)):
            kernel = jnp.exp(-((x[axis] - nodes.astype(x.dtype)) ** 2) / 2)
            factors = jnp.dot(kernel, modes.astype(x.dtype), precision="highest")
            coefficients = jnp.tensordot(factors, coefficients, 1, precision="highest")
        return coefficients

    def on_grid(
        self, ys: Float[np.ndarray, "terms count"], axes: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return the fields on the tensor grid of `axes`, with a last axis for the `ys`."""
        matrices = [
            np.exp(-((x[:, None] - nodes) ** 2) / 2) @ modes
            for x, nodes, modes in zip(axes, self._nodes, self._modes, strict=True)
        ]
        return times_matrices(matrices, _fill_slots(ys, self._slots))


def times_matrices(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Multiply the k-th axis of `values` by the k-th matrix, for each of the `matrices`."""
    operators: list[Callable[[np.ndarray], np.ndarray]] = [
        functools.partial(np.tensordot, matrix, axes=1) for matrix in matrices
    ]
    return splines.along_axes(operators, values)


def _gaussian_axis_modes(span: float, terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve the eigenproblem of exp(−(s − s')²/2) on [0, span], by Nyström's method.

    Returns:
        The nodes; each mode's fraction of the variance; and the matrix that takes the kernel
        between a point and the nodes to √λ·φ at that point, which is thus analytic. The last two
        are padded with zeros to `terms` modes.
    """
    node_count = int(_GAUSS_NODES_PER_LENGTH * span) + _EXTRA_GAUSS_NODES
    nodes, weights = np.polynomial.legendre.leggauss(node_count)
    nodes = (nodes + 1) * span / 2
    root_weights = np.sqrt(weights * span / 2)

    # The symmetric form is √W K √W v = λv, with v = √W φ.
    kernel = np.exp(-(np.subtract.outer(nodes, nodes) ** 2) / 2)
    eigenvalues, eigenvectors = np.linalg.eigh(root_weights[:, None] * kernel * root_weights[None])
    eigenvalues = eigenvalues[::-1][:terms]
    eigenvectors = eigenvectors[:, ::-1][:, :terms]
    # The sign that LAPACK picks differs between machines.
    eigenvectors = eigenvectors * np.where(eigenvectors[:1] < 0, -1, 1)

    # √λ·φ(s) = Σⱼ K(s, sⱼ) √wⱼ vⱼ / √λ.
    is_resolved = eigenvalues > _MIN_EIGENVALUE_IN_EPS * np.finfo(real_dtype()).eps * eigenvalues[0]
    inverse_roots = is_resolved / np.sqrt(np.where(is_resolved, eigenvalues, 1))
    modes = root_weights[:, None] * eigenvectors * inverse_roots[None]
    fractions = is_resolved * eigenvalues / span
    padding = (0, terms - len(eigenvalues))
    return nodes, np.pad(fractions, padding), np.pad(modes, [(0, 0), padding])


class GridExpansion:
    """The expansion for any kernel: Nyström's method on a grid, and a spline between its nodes.

    The box is symmetric about its centre, so each mode is even or odd along each axis. That splits
    the eigenproblem into 2ⁿ small ones, one for each set of parities, on one corner of the grid.

    Args:
        kernel: The correlation as a function of the distance.
        spans: The lengths of the box's sides.
        terms: The number of modes to keep.

    Attributes:
        fractions: Each term's λₖ, as a fraction of the whole variance over the box.
    """

    def __init__(self, kernel: Kernel, spans: Float[np.ndarray, " n"], terms: int):
        dim = len(spans)
        half_counts = _half_counts(spans, max(_NODES_PER_TERM * terms, _MIN_NODES))
        corner_size = int(half_counts.prod())
        _require_eigenproblem_memory(dim, corner_size, terms)
        self._half_counts = tuple(half_counts.tolist())
        self._steps = spans / (2 * half_counts - 1)

        stretch = 1 + _ASYMMETRY * np.arange(dim)
        corner = self.nodes[*map(slice, half_counts)].reshape(corner_size, dim) * stretch
        # The trapezoidal rule, with weights that sum to 1 over the whole box.
        weights = [np.r_[0.5, np.ones(half - 1)] / (2 * half - 1) for half in half_counts]
        root_weights = np.sqrt(functools.reduce(np.multiply.outer, weights)).ravel()

        blocks = _parity_blocks(kernel, corner, spans * stretch)
        # The eigenvalues are (block, mode), and the eigenvectors are (block, node, mode).
        eigenvalues, eigenvectors = np.linalg.eigh(root_weights[:, None] * blocks * root_weights)
        eigenvalues = np.maximum(eigenvalues[:, ::-1], 0)
        eigenvectors = eigenvectors[..., ::-1]

        block, rank = np.unravel_index(_leading_indices(eigenvalues, terms), eigenvalues.shape)
        self.fractions = eigenvalues[block, rank]
        modes_per_block = rank.max() + 1
        self._slots = np.full((len(blocks), modes_per_block), terms)
        self._slots[block, rank] = np.arange(terms)

        # The sign that LAPACK picks differs between machines, so an arbitrary vector fixes it.
        eigenvectors = eigenvectors[..., :modes_per_block]
        # `signs` and `scales` are (block, mode), and `_modes` is (block, node, mode).
        signs = np.where(np.cos(np.arange(corner_size)) @ eigenvectors < 0, -1, 1)
        scales = signs * np.sqrt(eigenvalues[:, :modes_per_block] / len(blocks))
        self._modes = eigenvectors / root_weights[:, None] * scales[:, None]

    @property
    def nodes(self) -> Float[np.ndarray, "*counts n"]:
        """The nodes of the whole grid."""
        sides = zip(self._steps, self._half_counts, strict=True)
        return mesh([step * np.arange(2 * half) for step, half in sides])

    def _parity_parts(self, ys: Float[AnyArray, "terms count"]) -> Float[AnyArray, "*counts count"]:
        """Return the values on the corner. Each axis holds its even part, then its odd part."""
        dim = len(self._half_counts)
        parts = self._modes.astype(ys.dtype) @ _fill_slots(ys, self._slots)
        parts = parts.reshape(*[2] * dim, *self._half_counts, -1)
        # Move the parity of each axis to just before that axis, so that the two can be merged.
        interleaved = np.arange(2 * dim).reshape(2, dim).T.ravel().tolist()
        parts = parts.transpose([*interleaved, 2 * dim])
        return parts.reshape(*[2 * half for half in self._half_counts], -1)

    def coefficients(self, y: Float[Array, " terms"]) -> Float[Array, "*wide"]:
        """Return the coefficients of the field's quintic spline."""
        with full_precision():
            parts = self._parity_parts(y[:, None])[..., 0]
        return splines.along_axes([_spline_of_parts] * parts.ndim, parts)

    def on_grid(
        self, ys: Float[np.ndarray, "terms count"], axes: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return the fields on the tensor grid of `axes`, with a last axis for the `ys`."""
        sides = zip(self.spline_matrices(axes), self._half_counts, strict=True)
        matrices = [matrix @ _spline_of_parts(np.eye(2 * half)) for matrix, half in sides]
        return times_matrices(matrices, self._parity_parts(ys))

    def spline_matrices(self, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return, for each of the `axes`, the matrix from spline coefficients to values on it."""
        sides = zip(axes, self._steps, self._half_counts, strict=True)
        return [splines.design_matrix(x / step, 2 * half) for x, step, half in sides]

    def at(self, coefficients: Array, x: Float[Array, " n"]) -> Float[Array, ""]:
        """Return the field with these `coefficients` at the point x."""
        return splines.evaluate(coefficients, x / self._steps.astype(x.dtype), [None] * len(x))


def _require_eigenproblem_memory(dim: int, corner_size: int, terms: int) -> None:
    # Three stacks of 2ⁿ matrices in float64, and four more matrices of workspace.
    matrix_count = 3 * 2**dim + 4
    size = 8.0 * matrix_count * corner_size**2
    require_memory(size, f"A field of {terms:,} terms", "Use fewer.", host=True)


def _parity_blocks(
    kernel: Kernel, corner: Float[np.ndarray, "node n"], spans: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "parity node node"]:
    """Return the covariance between the nodes of the corner, for each set of parities.

    The block for p in {0, 1}ⁿ is Σₘ (−1)^(p·m) K(x, Mₘx'), where Mₘ mirrors the axes with mᵢ = 1.
    """
    parities = np.array(list(itertools.product((0, 1), repeat=len(spans))))
    images = [np.where(is_mirrored, spans - corner, corner) for is_mirrored in parities]
    kernels = np.array([kernel(scipy.spatial.distance.cdist(corner, image)) for image in images])
    return np.tensordot((-1.0) ** (parities @ parities.T), kernels, 1)


def _spline_of_parts(parts: np.ndarray) -> np.ndarray:
    """Return spline coefficients along axis 0, from the even and odd parts on its first half."""
    even, odd = np.split(parts, 2)
    return splines.prefilter(np.concatenate([even + odd, (even - odd)[::-1]]))


def _half_counts(spans: Float[np.ndarray, " n"], min_nodes: int) -> Int[np.ndarray, " n"]:
    """Return half the number of nodes on each axis, for about the same spacing on all axes."""
    half_counts = np.full(len(spans), _MIN_NODES_ON_AXIS // 2)
    while (2.0 * half_counts).prod() < min_nodes:
        coarsest_axis = np.argmax(spans / (2 * half_counts - 1))
        half_counts[coarsest_axis] += 1
    return half_counts
