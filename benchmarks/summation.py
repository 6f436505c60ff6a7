"""Where the time of a sum of beams goes, and how much of it a GPU would do in float64.

python benchmarks/summation.py stages | precision

Both parts read jaxgb's internals, on the lens at ε = 1/160.
"""

import collections
import functools
import math
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from common import LENS_Y, in_turns, observe, with_range

import jaxgb as gb
from jaxgb.pipeline.shooting import shoot
from jaxgb.runtime import devices, programs
from jaxgb.runtime.engines import INLINE
from jaxgb.summation import kernel

METHODS = gb.Beams(), gb.FrozenBeams()
RUNS = 5
# The side of the matrices whose product is the yardstick.
MATRIX_SIDE = 512
# These operations only move data.
NO_ARITHMETIC = {
    *("broadcast_in_dim", "concatenate", "constant", "gather", "iota", "optimization_barrier"),
    *("pad", "reshape", "slice", "transpose", "complex", "real", "imag", "return"),
}


def beams_and_counts(plan):
    """The lens's Gaussians, ready to be summed, and how many of them each tile takes."""
    fan = shoot(INLINE, plan.transport, jnp.array(LENS_Y), plan.lattice, plan.steps)
    gaussians = plan.transport.superpose(fan, plan.lattice).gaussians
    gaussians = jax.tree.map(lambda array: array[..., 0, :], gaussians)
    spans = jnp.zeros((1, 2, *gaussians.center.shape))
    beams = kernel.summand(gaussians, plan.regions.level[:, 0] + plan.cutoff, spans)
    counts = jax.vmap(lambda tile: beams.choose(tile, 0, 1, plan.sizes.separable)[1])
    return beams, np.asarray(counts(plan.readout.tiles))


def stage_calls(Q) -> list:
    """Each compiled program of one evaluation, with the arguments of its calls."""
    y = jnp.array(LENS_Y)
    Q(y)
    original = programs.Program.map
    with mock.patch.object(programs.Program, "map", autospec=True, side_effect=original) as spy:
        Q(y)
    return [functools.partial(original, *call.args) for call in spy.call_args_list]


def stages() -> None:
    matrix = jnp.ones((MATRIX_SIDE, MATRIX_SIDE), np.complex64)
    product = jax.jit(jnp.matmul)
    for method in METHODS:
        Q = observe(gb.examples.lens(), 160, method)
        plan = Q._first.plan
        terms = beams_and_counts(plan)[1].sum() * math.prod(plan.readout.tiles.shape[1:])
        # With a cut-off that no beam reaches, the reading stage does all but add up the terms.
        idle = observe(gb.examples.lens(), 160, method)
        vars(idle._first.plan)["cutoff"] = np.asarray(np.inf)
        _, overhead = stage_calls(idle._first)
        works = [lambda Q=Q: Q(LENS_Y), *stage_calls(Q._first), overhead]
        runs = np.array([in_turns([*works, lambda: product(matrix, matrix)]) for _ in range(RUNS)])
        whole, rays, reading, choosing, yardstick = runs.T
        parts = {
            "rays": rays,
            "forming, choosing and checking beams": choosing,
            "the terms": reading - choosing,
            "the host": whole - rays - reading,
        }
        print(f"{type(method).__name__}: {Q.beams:,} beams, {terms:,} terms")
        for name, seconds in parts.items():
            print(f"  {name}: {with_range(100 * seconds / whole)}%")
        ratio = (reading - choosing) / terms / (yardstick / MATRIX_SIDE**3)
        print(f"  a term costs {with_range(ratio)} of a complex64 matrix product's", flush=True)


def operations(function, *arguments) -> collections.Counter:
    """The arithmetic operations in the lowered program, which has no loop, by their precision."""
    module = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {each.name.value: each for each in module.body.operations}
    counts = collections.Counter()

    def count(name: str) -> None:
        for each in functions[name].regions[0].blocks[0].operations:
            kind = each.operation.name.split(".")[1]
            assert kind != "while"
            if kind == "call":
                count(each.attributes["callee"].value)
            elif kind not in NO_ARITHMETIC:
                types = [value.type for value in (*each.operands, *each.results)]
                size = max(math.prod(type_.shape) for type_ in types)
                if kind == "dot_general":
                    # For the shapes (m, k), (k, n) and (m, n), it is 2mkn.
                    size = 2 * math.sqrt(math.prod(math.prod(type_.shape) for type_ in types))
                elements = " ".join(str(type_.element_type) for type_ in types)
                if "complex" in elements:
                    size *= 6 if kind == "multiply" else 2
                counts["f64" if "f64" in elements else "f32" if "f32" in elements else "int"] += (
                    size
                )

    count("main")
    return counts


def precision() -> None:
    for method in METHODS:
        with mock.patch.object(devices, "is_gpu", lambda: True):
            plan = observe(gb.examples.lens(), 160, method)._first.plan
            sizes, (beams, _) = plan.sizes, beams_and_counts(plan)
            tile = jax.tree.map(lambda array: array[0], plan.readout.tiles)
            rows, used = beams.beams.rows.T[: sizes.beams], np.ones(sizes.beams, bool)
            step = operations(lambda b, t, *a, s=sizes: b.add_up(t, s, *a), beams, tile, used, rows)
            choice = operations(
                lambda b, t, s=sizes: b.choose(t, 0, s.capacity, s.separable), beams, tile
            )
        terms = collections.Counter({kind: sizes.steps * count for kind, count in step.items()})
        for name, counts in ("the terms", terms), ("with the choice of beams", terms + choice):
            fraction = counts["f64"] / (counts["f64"] + counts["f32"])
            print(f"{type(method).__name__}, {name}: {fraction:.1%} of the operations in float64")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    {"stages": stages, "precision": precision}[sys.argv[1]]()
