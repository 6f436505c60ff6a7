"""Dimension-adaptive collocation, after Gerstner and Griebel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..model.distributions import Inputs
from ..model.inputs import as_inputs, varying
from ..runtime.checks import explains_tracers, integer, positive, warn
from .evaluations import Evaluations, StorePath
from .grid import PerInput
from .index_sets import Index
from .refinement import Refinement
from .rules import Growth, Nodes, check_resolution, choose_rules
from .sampling import draw, sobol_points
from .surrogate import Surrogate

_DEFAULT_BUDGET = 10_000
_PROBES = 8
# Up to this many inputs, every pair is tried together at the start, for 2N² points.
_FEW_INPUTS = 6


@explains_tracers
def collocate_adaptive(
    f: Callable[..., Any],
    inputs: Any,
    *,
    tol: float | None = None,
    budget: int | None = None,
    nodes: PerInput[Nodes] = None,
    growth: PerInput[Growth] = None,
    store: StorePath = None,
    progress: bool | None = None,
) -> Surrogate:
    """The interpolant of f on a sparse grid that grows where f needs it.

    Before it stops, it compares itself with f at 8 points off the grid, which show what the
    surpluses miss. These count among the evaluations. No point is evaluated twice.

    Args:
        f: A JAX function of the vector y, of any output shape, real or complex.
        inputs: A list of distributions, or a dict of named ones.
        tol: Stop when, for each entry of f, the error estimate is at most tol·max(|mean|, std) and
            the last surpluses hold at most the share `tol` of the variance. The surrogate's
            values are then good to about √tol·std, and mostly better.
        budget: The most evaluations, by default 10,000. If they do not suffice for `tol`, a
            warning says so and `.converged` is False. Give `tol`, `budget` or both.
        nodes: As in `SparseGrid`, but the default on unbounded inputs is "leja".
        growth: As in `SparseGrid`, but the default for Leja nodes is "odd".
        store: A file that keeps finished evaluations, so that none is done twice.
        progress: Whether to show a bar. By default, long work does.
    """
    if tol is None and budget is None:
        raise TypeError("Give `tol` (a relative error), `budget` (a number of points) or both.")
    inputs, tol = as_inputs(inputs), None if tol is None else positive("tol", tol)
    rules = choose_rules(inputs, nodes, growth, adaptive=True)
    if any(rule.lookback > 1 for rule in rules):
        raise ValueError(
            'With growth="linear", a new Leja or Clenshaw-Curtis node may leave the mean '
            'unchanged, which looks like convergence. Use growth="odd".'
        )
    probes = _probes(inputs)
    least = 1 + sum(rule.size(1) - rule.nested for rule in rules if not rule.fixed) + len(probes)
    budget = max(_DEFAULT_BUDGET, least) if budget is None else integer("budget", budget, least)
    check_resolution(inputs)
    values = Evaluations(f, store, progress)
    grid = Refinement(values, inputs, rules)
    if tol is not None and tol < 4 * values.eps:
        cure = ', or call `jax.config.update("jax_enable_x64", True)`' * (values.eps > 1e-10)
        raise ValueError(f"`tol` = {tol:g} is below the rounding of f's values. Raise it{cure}.")
    goal = tol or 4 * values.eps
    values(probes)
    for _ in range(2 if sum(varying(inputs)) <= _FEW_INPUTS else 1):
        _refine(grid, values, list(grid.active), budget, np.inf)

    while True:
        state = _assess(grid, goal)
        if state.excess > goal:
            order, count = _most_profitable(grid, state, goal)
        elif _misfit(grid, values, probes, state, goal).any():
            # The surpluses give no hint of where to look, so take the lowest levels.
            levels = {index: sum(j for _, j in index) for index in grid.active}
            lowest = min(levels.values())
            order = [index for index, level in levels.items() if level == lowest]
            count = len(order)
        else:
            converged, error = True, state.error
            break
        if not _refine(grid, values, order, budget, count):
            converged, error = False, state.error + _misfit(grid, values, probes, state, goal)
            break

    notes = []
    if tol is not None and not converged:
        spent = state.excess <= goal or not any(map(grid.exhausted, grid.active))
        cure = "Raise `budget` or `tol`." if spent else "An input's finest rule is too coarse."
        notes.append(
            f"tol = {tol:g} was not reached in {len(values):,} evaluations: the relative error is "
            f"about {max(state.excess, np.max(error / state.scale)):.1g}. {cure} If f is noisy or "
            "not smooth, use `monte_carlo`."
        )
        warn(notes[0])
    return Surrogate(
        grid.expansion(),
        values.shape,
        error + values.eps * np.abs(grid.mean),
        [len(values)],
        title="Collocation on an adaptive sparse grid",
        notes=notes,
        converged=None if tol is None else converged,
    )


def _probes(inputs: Inputs) -> Float[np.ndarray, "probe N"]:
    points = draw(inputs, sobol_points(len(inputs), _PROBES, np.random.default_rng(0)))
    return points if any(varying(inputs)) else points[:0]


class _State(NamedTuple):
    """What the active surpluses say. `excess` and `scores` are relative, to compare with tol."""

    error: Float[np.ndarray, " out"]
    norm: Float[np.ndarray, " out"]
    scale: Float[np.ndarray, " out"]
    excess: float
    scores: Float[np.ndarray, " active"]


def _assess(grid: Refinement, goal: float) -> _State:
    active, variance = grid.active, grid.variance
    means = np.reshape([grid.remainder(index) for index in active], (len(active), len(variance)))
    powers = np.reshape([grid.surpluses[index].norm for index in active], means.shape) ** 2
    scale = np.maximum(np.abs(grid.mean), np.sqrt(variance))
    # An entry that is zero but for rounding errors has no relative accuracy to reach.
    scale = np.maximum(scale, 1e-10 * scale.max() or 1.0)
    relative = np.stack([means / scale, powers / scale / (variance / scale + goal * scale)])
    excess = float(relative.sum(1).max())
    return _State(means.sum(0), np.sqrt(powers.sum(0)), scale, excess, relative.max((0, 2)))


def _most_profitable(grid: Refinement, state: _State, goal: float) -> tuple[list[Index], int]:
    """The active indices by gain per point, and how many of them make a batch."""
    active = list(grid.active)
    stuck = np.array([grid.exhausted(index) for index in active])
    if state.scores[stuck].sum() > max(goal, state.scores[~stuck].sum()):
        return [], 0
    profits = state.scores / [grid.surpluses[index].cost for index in active]
    # Rounding keeps the order of symmetric inputs from hanging on the last bits.
    order = [k for k in np.argsort(-profits.astype(np.float32), kind="stable") if not stuck[k]]
    order = [k for k in order if profits[k] > 0]
    # A third of the error at a time, and no more than it takes to reach the goal.
    wanted = min(1 / 3, 1 - goal / state.excess) * state.scores.sum()
    return [active[k] for k in order], 1 + int(
        np.searchsorted(state.scores[order].cumsum(), wanted)
    )


def _refine(
    grid: Refinement, values: Evaluations, order: list[Index], budget: int, count: float
) -> bool:
    """Refine the first `count` indices that fit into the budget. Say whether there was one."""
    refined: set[Index] = set()
    new: dict[Index, np.ndarray] = {}
    fresh: set[bytes] = set()
    for index in order:
        if len(refined) >= count:
            break
        if grid.exhausted(index):
            continue
        points = {k: grid.points(k) for k in grid.successors(index, refined, new)}
        needed = {y.tobytes() for part in points.values() for y in part if y not in values} - fresh
        if len(values) + len(fresh) + len(needed) <= budget:
            refined.add(index)
            new |= points
            fresh |= needed
    grid.grow(refined, new)
    return bool(refined)


def _misfit(
    grid: Refinement,
    values: Evaluations,
    probes: Float[np.ndarray, "probe N"],
    state: _State,
    goal: float,
) -> Float[np.ndarray, " out"]:
    """The interpolant's error at the probes, where it is more than the surpluses explain."""
    if len(probes) == 0:
        return np.zeros_like(state.scale)
    errors = np.asarray(grid.expansion()(jnp.asarray(probes))) - values(probes)
    misfit = np.sqrt(np.mean(np.abs(errors) ** 2, axis=0))
    return misfit * (misfit > 2 * state.norm + max(goal, 64 * values.eps) * state.scale)
