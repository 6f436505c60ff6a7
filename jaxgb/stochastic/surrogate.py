"""The polynomial that stands in for f, and its statistics.

A `Surrogate` wraps an `Expansion` in orthonormal polynomials. The mean, the variance and the Sobol
indices follow directly from its coefficients. Higher moments come from a Gauss rule where that is
affordable, and otherwise, like the quantiles, from a fixed sample of the polynomial.
"""

import functools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..model.distributions import Inputs, as_probability
from ..model.inputs import are_correlated
from ..numerics.matrices import squared_modulus
from ..runtime.checks import explains_tracers, integer, warn
from ..runtime.display import Report, Table, show, show_error
from ..runtime.jaxprs import untraced
from . import files
from .expansion import Expansion
from .orthogonal import standard_variable
from .rules import Rule
from .sampling import deviation, draw, sobol_points
from .sensitivity import ByInput, SobolIndices

if TYPE_CHECKING:
    import xarray

# This many Sobol points give quantiles and moments to about three digits.
_SAMPLES = 2**16
# A quantile with fewer samples than this beyond it is mostly noise.
_MIN_TAIL_SAMPLES = 10
# An exact moment may take this many Gauss points, a few times the cost of the samples.
_MAX_EXACT_POINTS = 2**18
# It may take this many nodes along one input, since a rule's matrix grows as their square.
_MAX_EXACT_NODES = 1025
# Wide outputs are evaluated a few entries at a time, in arrays of about this size, to bound memory.
_BLOCK_ENTRIES = 2**23
# A point may lie this many deviations outside an input's bounds without a warning, since so short
# an extrapolation is harmless.
_RANGE_MARGIN = 0.02
# A fixed input has no deviation. Its margin is this fraction of its value, which covers rounding.
_FIXED_INPUT_RTOL = 1e-6


class Surrogate(Report):
    """The interpolant of f. Call it like f, also under `jit`, `vmap`, `grad` and `hessian`.

    All statistics are those of the interpolant, as NumPy values of the shape of f. If f closes
    over a traced value, `mean`, `variance`, `std` and calls are traced too, and differentiable.

    Attributes:
        mean: E[f].
        variance: E|f − mean|², which is never negative.
        std: The square root of the variance.
        error_estimate: An estimate of the absolute error of `mean`. It comes from the last
            corrections to the mean, and so is usually too large. It is `inf` if the grid is too
            coarse to compare with a coarser one.
        evaluations: How many values of f were used.
        evaluations_per_function: The same for each function of `multifidelity`.
        converged: Whether `collocate_adaptive` reached its `tol`. None where none was given.
        inputs: The distributions, by name.
        degrees: The degree of each term of the polynomial chaos, in each input.
        coefficients: The coefficient of each term, in the orthonormal basis. The first is the mean.
    """

    mean: Inexact[np.ndarray, "*shape"]
    variance: Float[np.ndarray, "*shape"]
    std: Float[np.ndarray, "*shape"]
    error_estimate: Float[np.ndarray, "*shape"]
    evaluations: int
    evaluations_per_function: tuple[int, ...]
    converged: bool | None
    inputs: Inputs
    degrees: Int[np.ndarray, "term N"]
    coefficients: Inexact[np.ndarray, "term *shape"]

    def __init__(
        self,
        expansion: Expansion,
        shape: tuple[int, ...],
        error: Float[np.ndarray, " out"],
        evaluations: Sequence[int],
        *,
        title: str,
        notes: Sequence[str] = (),
        converged: bool | None = None,
    ):
        self._expansion = expansion
        self._shape = shape
        self._title = title
        self._notes = notes
        self.inputs = expansion.inputs
        self.degrees = expansion.degrees
        self.coefficients = expansion.coefficients.reshape(len(self.degrees), *shape)
        self.mean = self.coefficients[0].copy()
        self.variance = squared_modulus(self.coefficients[1:]).sum(0)
        self.std = deviation(self.variance)
        self.error_estimate = error.reshape(shape)[()]
        self.evaluations = sum(evaluations)
        self.evaluations_per_function = tuple(evaluations)
        self.converged = converged

    def __call__(self, y: Any) -> Inexact[Array, "..."]:
        """Evaluate the interpolant.

        Args:
            y: A vector, a dict by name, or many points of shape (..., N).

        Returns:
            The values, of shape (..., *shape of f).
        """
        names = list(self.inputs)
        if isinstance(y, Mapping):
            if set(y) != set(names):
                raise ValueError(f"`y` has the keys {list(y)}, but the inputs are {names}.")
            y = jnp.moveaxis(jnp.asarray([y[name] for name in names]), 0, -1)
        y = jnp.asarray(y)
        if jnp.iscomplexobj(y):
            raise TypeError(f"`y` must hold real numbers, but its type is {y.dtype}.")
        y = jnp.atleast_1d(y).astype(float)
        if y.shape[-1] != len(names):
            raise ValueError(
                f"The last axis of `y` must have length {len(names)}, one entry for each input "
                f"{names}, but its shape is {y.shape}."
            )
        points = y.reshape(math.prod(y.shape[:-1]), len(names))
        if not isinstance(points, jax.core.Tracer):
            self._warn_of_extrapolation(np.asarray(points))
        return self._expansion(points).reshape((*y.shape[:-1], *self._shape))

    def _warn_of_extrapolation(self, points: Float[np.ndarray, "point N"]) -> None:
        for (name, distribution), column in zip(self.inputs.items(), points.T, strict=True):
            low, high = distribution.bounds
            margin = _RANGE_MARGIN * distribution.std
            if margin == 0:
                margin = _FIXED_INPUT_RTOL * abs(distribution.mean)
            outside = column[(column < low - margin) | (column > high + margin)]
            if len(outside):
                warn(
                    f"{name} = {outside[0]:g} lies outside {distribution!r}, where the surrogate "
                    "is an extrapolated polynomial. Call f itself there, or widen the input."
                )

    @explains_tracers
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the surrogate to a file, for `load_surrogate`.

        Args:
            path: The file. If saving fails, an older file there is left whole.
        """
        metadata = {
            "title": self._title,
            "notes": list(self._notes),
            "converged": self.converged,
            "evaluations": list(map(int, self.evaluations_per_function)),
        }
        arrays = (self.degrees, self.coefficients, self.error_estimate)
        files.write(path, self.inputs, metadata, tuple(map(np.asarray, arrays)))

    @explains_tracers
    def sobol(self) -> SobolIndices:
        """Return the first-order and total Sobol indices, exactly, from the coefficients."""
        if are_correlated(self.inputs):
            raise ValueError(
                "Sobol indices are not defined for correlated inputs, whose parts of the variance "
                "overlap. To rank independent causes, make those the inputs, and mix them inside f."
            )
        term_variances = np.abs(self._expansion.coefficients[1:]) ** 2
        fractions = term_variances / np.where(term_variances.any(0), term_variances.sum(0), 1)

        def sum_over_terms(mask: Bool[np.ndarray, "N term"]) -> ByInput:
            indices = (mask @ fractions).reshape(len(self.inputs), *self._shape)
            return ByInput(indices, list(self.inputs))

        involves_input = self.degrees[1:].T > 0
        has_one_input = involves_input.sum(0) == 1
        return SobolIndices(
            first=sum_over_terms(involves_input & has_one_input),
            total=sum_over_terms(involves_input),
        )

    @explains_tracers
    def quantile(self, p: Any) -> Float[np.ndarray, "..."]:
        """Estimate quantiles, from the interpolant at 65,536 fixed Sobol points.

        Args:
            p: A probability, or an array of them.

        Returns:
            The quantiles, of shape (*shape of p, *shape of f).
        """
        p = as_probability(p)
        self._require_real("quantiles")
        tail = np.minimum(p, 1 - p)
        is_undersampled = (tail > 0) & (tail < _MIN_TAIL_SAMPLES / _SAMPLES)
        if len(self.inputs) and np.any(is_undersampled):
            warn(
                f"Quantiles come from {_SAMPLES:,} samples, too few for so small a tail. Sample "
                "the surrogate yourself, and check the extreme points with f."
            )
        parts = [np.quantile(block, p, axis=0) for block in self._fluctuations(self._samples)]
        return self.mean + np.concatenate(parts, -1).reshape((*p.shape, *self._shape))

    @explains_tracers
    def moment(self, order: int) -> Float[np.ndarray, "*shape"]:
        """Compute a central moment.

        It is exact if a tensor Gauss rule of 262,144 points can do it. Otherwise it comes from the
        samples of `quantile`, with about three digits.

        Args:
            order: The power, at least 1.

        Returns:
            E[(f − mean)^order], of the shape of f.
        """
        order = integer("order", order, 1)
        self._require_real("higher moments")
        if order <= 2:
            # The first central moment is 0, and the second is the variance.
            return self.variance * (order - 1)
        t, weights = self._moment_quadrature(order)
        parts = [weights @ block**order for block in self._fluctuations(t)]
        return np.concatenate(parts).reshape(self._shape)[()]

    def _moment_quadrature(
        self, order: int
    ) -> tuple[Float[np.ndarray, "point N"], Float[np.ndarray, " point"]]:
        """Return points in the standard variables, and weights, that integrate a power of f."""
        rules = [
            Rule(standard_variable(distribution).family, kind="gauss", growth="linear")
            for distribution in self.inputs.values()
        ]
        # The Gauss rule of level j has j + 1 nodes, and is exact up to the degree 2j + 1.
        levels = (order * self.degrees.max(0) // 2).tolist()
        factors = list(zip(rules, levels, strict=True))
        point_count = math.prod(level + 1 for level in levels)
        rules_fit = all(level < min(rule.max_nodes, _MAX_EXACT_NODES) for rule, level in factors)
        if point_count > _MAX_EXACT_POINTS or not rules_fit:
            return self._samples, np.full(_SAMPLES, 1 / _SAMPLES)
        t = np.empty((1, 0))
        weights = np.ones(1)
        for rule, level in factors:
            t = np.column_stack([np.repeat(t, level + 1, 0), np.tile(rule.nodes(level), len(t))])
            weights = np.outer(weights, rule.transform(level)[0]).ravel()
        return t, weights

    @property
    def skewness(self) -> Float[np.ndarray, "*shape"]:
        """The ratio moment(3)/std³, or 0 where the variance is 0."""
        return self.moment(3) / np.where(self.std > 0, self.std, 1) ** 3

    @property
    def kurtosis(self) -> Float[np.ndarray, "*shape"]:
        """The ratio moment(4)/std⁴, or 0 where the variance is 0. A normal distribution has 3."""
        return self.moment(4) / np.where(self.std > 0, self.std, 1) ** 4

    def _require_real(self, statistic: str) -> None:
        if np.iscomplexobj(np.asarray(self.mean)):
            raise TypeError(
                f"A complex f has no {statistic}. Collocate its real part or its modulus."
            )

    @functools.cached_property
    def _samples(self) -> Float[np.ndarray, "sample N"]:
        """A fixed Sobol sample of the standard variables."""
        y = draw(self.inputs, sobol_points(len(self.inputs), _SAMPLES, np.random.default_rng(0)))
        with untraced():
            return np.asarray(self._expansion.standardise(jnp.asarray(y)))

    def _fluctuations(self, t: Float[np.ndarray, "point N"]) -> Iterator[np.ndarray]:
        """Yield f − mean at the standard variables t, for a few entries of f at a time."""
        coefficients = self._expansion.coefficients
        block_width = max(1, _BLOCK_ENTRIES // len(t))
        for start in range(0, max(coefficients.shape[1], 1), block_width):
            block = coefficients[:, start : start + block_width]
            with untraced():
                values = Expansion(self.inputs, self.degrees, block).fluctuation(jnp.asarray(t))
            yield np.asarray(values, np.float64)

    @explains_tracers
    def to_xarray(self, dims: Sequence[str] | None = None) -> "xarray.Dataset":
        """Convert the surrogate to an xarray `Dataset`.

        Args:
            dims: The names of the axes of f. By default they are "dim_0", "dim_1", ...

        Returns:
            The statistics, the coefficients and, for independent inputs, the Sobol indices.
        """
        import xarray

        if dims is None:
            dims = [f"dim_{axis}" for axis in range(len(self._shape))]
        elif isinstance(dims, str):
            dims = [dims]
        dims = tuple(dims)
        if len(dims) != len(self._shape):
            raise ValueError(f"`dims` must name each axis of the shape {self._shape}, not {dims}.")
        data: dict[str, Any] = {
            name: (dims, getattr(self, name))
            for name in ("mean", "variance", "std", "error_estimate")
        }
        if not are_correlated(self.inputs):
            sobol = self.sobol()
            data["sobol_first"] = ("input", *dims), np.asarray(sobol.first)
            data["sobol_total"] = ("input", *dims), np.asarray(sobol.total)
        data["coefficients"] = ("term", *dims), self.coefficients
        coords = {
            "input": np.array(list(self.inputs), str),
            "distribution": ("input", np.array(list(map(repr, self.inputs.values())), str)),
            "degrees": (("term", "input"), self.degrees),
        }
        return xarray.Dataset(data, coords, {"evaluations": self.evaluations})

    def _table(self) -> Table:
        rows = [
            ("mean", show(self.mean, 9)),
            ("std", show(self.std, 6)),
            ("error estimate", show_error(self.error_estimate, "the grid")),
            ("evaluations", " + ".join(f"{count:,}" for count in self.evaluations_per_function)),
        ]
        return Table(self._title, rows, notes=self._notes)


def load_surrogate(path: str | os.PathLike[str]) -> Surrogate:
    """Load a surrogate. The file holds no code, so loading it runs none.

    Args:
        path: A file that `Surrogate.save` wrote.

    Returns:
        The surrogate, with its statistics.

    Raises:
        ValueError: If the file is damaged, is no surrogate, or is from a newer jaxgb.
    """
    inputs, header, (degrees, coefficients, error) = files.read(path)
    return Surrogate(
        Expansion(inputs, degrees, coefficients.reshape(len(degrees), -1)),
        shape=error.shape,
        error=error.ravel(),
        evaluations=header["evaluations"],
        title=header["title"],
        notes=header["notes"],
        converged=header["converged"],
    )
