"""What a gradient in 1,000 grid values costs against one in 3 parameters, and what a fit costs."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from common import in_turns, peak_bytes, timed

import jaxgb as gb

LENS = gb.examples.lens()
TRUTH = np.array([0.3, 0.72, 0.6])
WINDOWS = [gb.Bump((x1, x2), 0.5) for x2 in (0, 0.5, 1) for x1 in (0.9, 1.5)]
# By `FullWave()` at `TRUTH`, with ε = 1/80.
DATA = np.array([0.48405076, 0.10423501, 0.24909620, 0.08867160, 0.10268401, 0.12784773])
GRID = gb.Grid([(-4, 4), (-4, 4)], (40, 25))


def gridded(values, smoothing=0.0):
    return gb.GriddedSpeed(values, spacing=(8 / 39, 8 / 24), origin=-4, smoothing=smoothing)


def sampled(y):
    return jax.vmap(jax.vmap(lambda x: LENS.problem.speed(x, y)))(GRID.points)


def compiled_gradient(name: str, speed, y: np.ndarray, spread: float):
    inputs = [gb.Uniform(value * (1 - spread), value * (1 + spread)) for value in y]
    problem = gb.Problem(speed, LENS.problem.waves, inputs)
    Q = gb.qoi(problem, LENS.window, time=LENS.time, eps=1 / 80)
    gradient = partial(jax.jit(jax.grad(Q)), y)
    result, first, _ = timed(gradient, 0)
    assert jnp.isfinite(result).all()
    print(f"gradient, {name}: {Q.beams:,} beams, first call {first:.0f} s")
    return gradient


def gradients() -> None:
    values = np.asarray(sampled(TRUTH)).ravel()
    analytic = compiled_gradient("3 parameters, analytic", LENS.problem.speed, TRUTH, 0.003)
    few = compiled_gradient(
        "3 parameters, gridded", lambda x, y: gridded(sampled(y))(x), TRUTH, 0.003
    )
    many = compiled_gradient(
        "1,000 grid values", lambda x, y: gridded(y.reshape(GRID.shape))(x), values, 0.001
    )
    # Independent values are a rough medium, for which the rays take more steps.
    smooth = compiled_gradient(
        "1,000 grid values, smoothed",
        lambda x, y: gridded(y.reshape(GRID.shape), 0.3)(x),
        values,
        0.001,
    )
    analytic, few, many, smooth = in_turns([analytic, few, many, smooth])
    print(f"smoothed, against 3: {smooth / few:.2f}x gridded, {smooth / analytic:.2f}x analytic")
    print(
        f"1,000 values against 3 parameters: {many / few:.2f}x on the same grid, "
        f"{many / analytic:.2f}x against the formula; peak memory {peak_bytes() / 1e9:.1f} GB"
    )


class Compilations:
    """Counts the programs that take over a second to compile."""

    count = 0

    def __call__(self, event: str, seconds: float, **_) -> None:
        self.count += event.endswith("backend_compile_duration") and seconds > 1


def fits() -> None:
    compilations = Compilations()
    jax.monitoring.register_event_duration_secs_listener(compilations)
    for method in gb.Rays(), gb.FrozenBeams():
        Q = gb.qoi(LENS.problem, WINDOWS, time=LENS.time, eps=1 / 80, method=method)
        compilations.count, options = 0, {"check_model": False, "progress": False}
        fit, first, warm = timed(partial(gb.calibrate, Q, DATA, noise=0.01 * DATA, **options), 1)
        print(
            f"lens fit, {type(method).__name__}: {fit.evaluations} evaluations of the Jacobian, "
            f"{compilations.count} compilation, {warm:.1f} s (first: {first:.0f} s), "
            f"errors {np.round(100 * (fit.y / TRUTH - 1), 2)} %"
        )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    gradients()
    fits()


if __name__ == "__main__":
    main()
