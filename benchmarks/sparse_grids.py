"""Sparse grids against chaospy (building) and smolyax (evaluating), side by side in one run."""

import functools

import chaospy
import jax
import jax.numpy as jnp
import numpy as np
from common import timed
from smolyax import nodes as smolyax_nodes
from smolyax.interpolation import SmolyakBarycentricInterpolator

from jaxgb.model.distributions import Uniform
from jaxgb.stochastic.collocation import collocate
from jaxgb.stochastic.grid import SparseGrid

CENTRED = Uniform(-1, 1)


def building(width: int, level: int) -> None:
    grid, first, ours = timed(lambda: SparseGrid([CENTRED] * width, level))
    law = chaospy.Iid(chaospy.Uniform(-1, 1), width)
    options = {"rule": "clenshaw_curtis", "sparse": True, "growth": True}
    (points, _), _, theirs = timed(lambda: chaospy.generate_quadrature(level, law, **options), 1)
    print(
        f"build N = {width}, level {level}: jaxgb {ours:.3f} s (first {first:.3f} s, {len(grid):,} "
        f"points), chaospy {theirs:.2f} s ({points.shape[1]:,} points): {theirs / ours:.0f}x"
    )


def scaling() -> None:
    for width in 25, 50, 100, 200:
        grid, _, seconds = timed(functools.partial(SparseGrid, [CENTRED] * width, 2), 1)
        each = 1e9 * seconds / grid.points.size
        print(f"build N = {width}, level 2: {len(grid):,} points, {each:.0f} ns per coordinate")


class SameLeja(smolyax_nodes.Leja1D):
    """smolyax's own sequence is projected from the circle. This gives it jaxgb's nodes."""

    sequence = SparseGrid(CENTRED, 32, nodes="leja").points[:, 0]

    def __call__(self, n: int) -> np.ndarray:
        return self.sequence[: n + 1].copy()


def evaluating(width: int, level: int, outputs: int) -> None:
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(outputs, width)) / width
    y = jnp.asarray(rng.uniform(-1, 1, (10_000, width)))
    grid = SparseGrid([CENTRED] * width, level, nodes="leja")
    surrogate = collocate(lambda y: jnp.cos(1 + matrix @ y), grid)
    peer = SmolyakBarycentricInterpolator(
        node_gen=smolyax_nodes.Generator([SameLeja()] * width),
        k=np.ones(width),
        t=level + 0.5,
        d_out=outputs,
        f=lambda y: np.cos(1 + matrix @ y),
    )
    assert peer.n_f_evals == len(grid)
    expected, their_first, theirs = timed(lambda: peer(y), 2)
    found, first, ours = timed(lambda: surrogate(y))
    mapped = jax.jit(jax.vmap(surrogate))
    _, _, vmapped = timed(lambda: mapped(y))
    print(
        f"evaluate 10,000 points, N = {width}, level {level} ({len(grid):,} nodes), {outputs} "
        f"output(s), equal to {jnp.abs(found - expected).max():.0e}:\n"
        f"  jaxgb {ours:.3f} s (first {first:.2f} s), under vmap {vmapped:.3f} s, smolyax "
        f"{theirs:.3f} s (first {their_first:.2f} s): {theirs / ours:.1f}x, {theirs / vmapped:.1f}x"
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    building(10, 5)
    building(50, 2)
    scaling()
    for case in (2, 12, 1), (5, 6, 1), (10, 4, 1), (50, 2, 1), (5, 4, 10):
        evaluating(*case)


if __name__ == "__main__":
    main()
