"""Stochastic collocation on given grids, of one function or of several fidelities of it.

A sparse grid's interpolant is a signed sum of interpolants on tensor grids. A `_Combination` lists
those grids, with the coarser ones that the error estimate compares them with. `TensorGrids` turns
the values of f on them into an `Expansion`, which the `Surrogate` wraps.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..model.inputs import varying
from ..runtime.batches import Batched, Evaluator
from ..runtime.checks import concrete, warn
from ..runtime.memory import require_memory
from ..runtime.store import numbered
from .evaluations import Evaluations, StorePath, widen
from .expansion import Expansion
from .grid import SparseGrid, as_index
from .index_sets import Index
from .rules import check_resolution
from .surrogate import Surrogate
from .tensors import TensorGrids

# With this factor, the extrapolated error estimate is too small no more often than the plain sum of
# the last corrections, on Genz's families.
_ERROR_SAFETY_FACTOR = 1.25
# A slower decay of the corrections says little, so their series is summed at this rate at most.
_MAX_DECAY_RATE = 0.5
# Below this level, the mean rate is mostly that of the first correction, which says little.
_MIN_EXTRAPOLATION_LEVEL = 3
# With an error of the mean above this fraction of the deviation, a dozen samples would do better.
_UNCONVERGED_FRACTION = 0.3
# A traced f needs the dense matrix from values to coefficients, and a few copies of it in float64.
_BYTES_PER_MATRIX_ENTRY = 32


def collocate(
    f: Callable[..., Any],
    grid: SparseGrid,
    *,
    store: StorePath = None,
    progress: bool | None = None,
) -> Surrogate:
    """Interpolate f on a sparse grid.

    The error estimate is free on nested nodes. On others it needs the points of the next coarser
    tensor grids, so `evaluations` may exceed the size of the grid.

    Args:
        f: A JAX function of the vector y, of any output shape, real or complex. The mean and the
            standard deviation are differentiable in a value that it closes over.
        grid: The points, and the inputs.
        store: A file that keeps finished evaluations, so that none is done twice.
        progress: Whether to show a progress bar. By default, long work shows one.

    Returns:
        The interpolant, with its statistics.

    Raises:
        EvaluationError: If a value is NaN or infinite. It names the point, and holds the others.
    """
    _check_grid(grid)
    title = f"Collocation on a sparse grid of level {grid.level}"
    function = Evaluations(f, store, progress)
    if function.evaluate.is_traced(len(grid.inputs)):
        return _collocate_traced(function.evaluate, grid, title)
    surrogate = _collocate_differences([function], [grid], title)
    error = np.max(surrogate.error_estimate)
    std = np.max(surrogate.std)
    roughness_cause = f._roughness if isinstance(f, Batched) else ""
    # At level 1, the estimate is the whole change from the value at the centre.
    if roughness_cause and grid.level > 1 and np.inf > error > _UNCONVERGED_FRACTION * std > 0:
        warn(
            f"The grid has not converged: its error estimate is {error:.2g}, beside a spread of "
            f"{std:.2g}. {roughness_cause} Use `monte_carlo`, or raise the level."
        )
    return surrogate


def multifidelity(
    models: Sequence[tuple[Callable[..., Any], SparseGrid]],
    *,
    store: StorePath = None,
    progress: bool | None = None,
) -> Surrogate:
    """Interpolate the last of several functions, as I₀[f₀] + I₁[f₁ − f₀] + I₂[f₂ − f₁] + ...

    Args:
        models: Pairs (f, grid), from the cheapest function on the finest grid to the most exact
            on the coarsest. Each difference is interpolated on the grid of its later function.
        store: A path such as "runs.db", which gives the files "runs.0.db", "runs.1.db", ...
        progress: Whether to show progress bars. By default, long work shows them.

    Returns:
        The sum of the interpolants, with its statistics.
    """
    pairs = list(models) if isinstance(models, Sequence | zip) else []
    if not pairs or not all(isinstance(pair, Sequence) and len(pair) == 2 for pair in pairs):
        raise TypeError(f"`models` must be a list of pairs (f, grid), but it is {models!r}.")
    grids = [grid for _, grid in pairs]
    for grid in grids:
        _check_grid(grid)
        if repr(grid.inputs) != repr(grids[0].inputs):
            raise ValueError(
                f"The grids must share their inputs, but have {grids[0].inputs} and {grid.inputs}."
            )
    functions = [Evaluations(f, numbered(store, k), progress) for k, (f, _) in enumerate(pairs)]
    # One value of each shows a mismatch before the long work.
    for function, grid in zip(functions, grids, strict=True):
        function(grid.points[:1])
    shapes = [function.shape for function in functions]
    if len(set(shapes)) > 1:
        raise ValueError(f"The functions must return one shape, but they return {shapes}.")
    return _collocate_differences(functions, grids, f"Collocation of {len(pairs)} fidelities")


def _check_grid(grid: Any) -> None:
    if not isinstance(grid, SparseGrid):
        raise TypeError(f"`grid` must be a `SparseGrid(inputs, level)`, but it is {grid!r}.")


def _collocate_differences(
    functions: list[Evaluations], grids: list[SparseGrid], title: str
) -> Surrogate:
    """Interpolate the first function, and each other's difference from the one before, and sum."""
    check_resolution(grids[0].inputs)
    expansions = []
    errors = []
    notes = []
    for k, (function, grid) in enumerate(zip(functions, grids, strict=True)):
        combination, tensors = _tensor_grids(grid)
        values = function(tensors.points)
        weight_sizes = np.abs(tensors.weights(combination.coefficients))
        rounding_error = function.eps * (weight_sizes @ np.abs(values))
        if k > 0:
            values = values - functions[k - 1](tensors.points)

        # Subtracting a typical value keeps a large mean's rounding errors out of the variance.
        offset = values[weight_sizes.argmax()].copy()
        values -= offset
        degrees, coefficients = tensors.expand(combination.coefficients, values)
        coefficients[0] += offset
        expansions.append(Expansion(grid.inputs, degrees, coefficients))
        std = np.linalg.norm(coefficients[1:], axis=0)
        errors.append(combination.error(tensors.means(values), std) + rounding_error)

        if grid.inputs and len(values) > 1 and not values.any() and k == 0:
            notes.append(
                "f has one value on the whole grid. If it is not constant, raise the level."
            )
        if unresolved := _unresolved_inputs(grid):
            errors.append(np.full_like(rounding_error, np.inf))
            notes.append(
                f"There is no error estimate: level {grid.level} has too few nodes along "
                f"{', '.join(unresolved)} to compare with a coarser rule. Raise the level."
            )
    return Surrogate(
        Expansion.sum(expansions),
        shape=functions[0].shape,
        error=np.sum(errors, axis=0),
        evaluations=[len(function) for function in functions],
        title=title,
        notes=notes,
    )


def _collocate_traced(evaluate: Evaluator, grid: SparseGrid, title: str) -> Surrogate:
    """Interpolate an f that closes over a tracer.

    The coefficients are linear in the values, so NumPy builds that matrix and JAX applies it.
    """
    check_resolution(grid.inputs)
    combination, tensors = _tensor_grids(grid)
    count = len(tensors.points)
    size = _BYTES_PER_MATRIX_ENTRY * count**2
    require_memory(size, f"Tracing {count:,} points", "Lower the level.", host=True)
    # Column k of this expansion is the interpolant that is 1 at point k, and 0 at the others.
    degrees, matrix = tensors.expand(combination.coefficients, np.eye(count))
    basis = Expansion.sum([Expansion(grid.inputs, degrees, matrix)])

    values = evaluate.with_derivatives(tensors.points)
    shape = values.shape[1:]
    values = values.reshape(count, -1)
    offset = jax.lax.stop_gradient(values[:1])
    coefficients = jnp.dot(basis.coefficients, values - offset, precision="highest")
    coefficients = coefficients.at[:1].add(offset)

    # The error estimate needs numbers, which an eager derivative has and `jit` has not.
    error = np.full(values.shape[1], np.inf)
    known_values = concrete(values)
    if known_values is not None and not _unresolved_inputs(grid):
        known_values = widen(known_values - known_values[:1])
        std = np.linalg.norm(np.asarray(basis.coefficients)[1:] @ known_values, axis=0)
        error = combination.error(tensors.means(known_values), std)
    expansion = Expansion(grid.inputs, basis.degrees, cast(Any, coefficients))
    return Surrogate(expansion, shape=shape, error=error, evaluations=[count], title=title)


def _unresolved_inputs(grid: SparseGrid) -> list[str]:
    """Return the names of the inputs that have too few levels for an error estimate."""
    rows = zip(grid.inputs, grid._rules, grid._index_shape.max_levels, strict=True)
    return [name for name, rule, max_level in rows if max_level < rule.lookback]


class _Combination(NamedTuple):
    """The tensor grids to evaluate, and how they give the interpolant and its error estimate.

    Attributes:
        indices: The levels of each tensor grid.
        coefficients: The factor of each in the interpolant. It is 0 for a grid that only the error
            estimate needs.
        last_corrections: A function from the grids' means to the last corrections to the mean.
        level_fraction: The fraction of the grid's levels that those corrections span, or 0 if
            their decay is not to be extrapolated.
    """

    indices: list[Index]
    coefficients: Int[np.ndarray, " index"]
    last_corrections: Callable[[Float[np.ndarray, "index out"]], Float[np.ndarray, "last out"]]
    level_fraction: float = 0.0

    def error(
        self, means: Float[np.ndarray, "index out"], std: Float[np.ndarray, " out"]
    ) -> Float[np.ndarray, " out"]:
        """Estimate the corrections still to come, as a geometric series: Σ|last|·ρ/(1 − ρ).

        ρ is their mean rate of decay so far, from the size `std` to that of the last ones. Sizes
        are added, since the signed sum, the change from the level before, can cancel by chance.
        """
        corrections = self.last_corrections(means)
        absolute_sum = abs(corrections).sum(0)
        if not self.level_fraction:
            return absolute_sum
        size = np.maximum(np.linalg.norm(corrections, axis=0), abs(corrections.sum(0)))
        total_decay = np.divide(size, std, out=np.ones_like(size), where=size < std)
        rate = total_decay**self.level_fraction
        return _ERROR_SAFETY_FACTOR * absolute_sum * rate / (1 - np.minimum(rate, _MAX_DECAY_RATE))


def _tensor_grids(grid: SparseGrid) -> tuple[_Combination, TensorGrids]:
    combination = _full_combination(grid) if grid._lower_set is None else _sparse_combination(grid)
    return combination, TensorGrids(grid.inputs, grid._rules, combination.indices)


def _sparse_combination(grid: SparseGrid) -> _Combination:
    """Return the combination whose last corrections are the surpluses on the set's boundary."""
    lower_set = grid._lower_set
    assert lower_set is not None
    coefficients = lower_set.coefficients()
    lookbacks = [rule.lookback for rule in grid._rules]
    on_boundary = lower_set.boundary(lookbacks)
    if _unresolved_inputs(grid):
        # There will be no estimate, so no grid is evaluated for its sake.
        on_boundary = np.zeros_like(on_boundary)
    needed = np.flatnonzero(lower_set.needed_for_surpluses(on_boundary) | (coefficients != 0))

    def last_corrections(means: np.ndarray) -> np.ndarray:
        all_means = np.zeros((len(on_boundary), means.shape[1]), means.dtype)
        all_means[needed] = means
        return lower_set.surpluses(all_means)[on_boundary]

    level_fraction = 0.0
    if grid._index_shape.kind == "total_degree" and grid.level >= _MIN_EXTRAPOLATION_LEVEL:
        level_fraction = max(lookbacks, default=0) / grid.level
    return _Combination(
        indices=[lower_set.indices[k] for k in needed],
        coefficients=coefficients[needed],
        last_corrections=last_corrections,
        level_fraction=level_fraction,
    )


def _full_combination(grid: SparseGrid) -> _Combination:
    """Return a full tensor grid, followed by the coarser grids that it is compared with.

    Each nested input is coarsened alone, which needs no new points, and all the others at once.
    """
    rules = grid._rules
    finest = np.array(grid._index_shape.max_levels, int)
    is_nested = np.array([rule.nested for rule in rules], bool)
    varies = np.array(varying(grid.inputs), bool)
    directions = list(np.eye(len(rules), dtype=int)[is_nested & varies])
    directions.append((~is_nested & varies).astype(int))

    all_levels = [finest]
    if not _unresolved_inputs(grid):
        for direction in directions:
            lookback = max((rules[axis].lookback for axis in np.flatnonzero(direction)), default=0)
            all_levels += [finest - step * direction for step in range(1, lookback + 1)]
    coefficients = np.zeros(len(all_levels), int)
    coefficients[0] = 1
    return _Combination(
        indices=[as_index(levels.tolist()) for levels in all_levels],
        coefficients=coefficients,
        last_corrections=lambda means: means[1:] - means[0],
    )
