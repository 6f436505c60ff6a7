"""Problems and answers that several test files share."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxgb as gb

# Q of the paper's examples, from a separate NumPy program: first-order beams with every beam summed
# on every point (good to 1e-7), the gradient of that by fourth-order differences (1e-5), the wave
# equation solved spectrally (1e-6), and the limit from rays (1e-6). Keys are 1/ε.
REFERENCE = {
    "constant_1d": {
        "y": [1.75],
        "beams": {40: 0.55885574614, 80: 0.59747766048, 160: 0.61924162382},
        "spacing_1": {40: 0.55885574663, 80: 0.59747766057, 160: 0.61924162382},
        "gradient": [-1.2687337],
        "full_wave": {40: 0.64297805308, 80: 0.64297802428, 160: 0.64297802438},
        "limit": 0.6429780244,
    },
    "variable_1d": {
        "y": [1.25, 0.5],
        "beams": {40: 0.47793407111, 80: 0.53808251077, 160: 0.57472001588},
        "spacing_1": {40: 0.47793410787, 80: 0.5380825109, 160: 0.57472001589},
        "gradient": [0.34619555, -0.049286278],
        "full_wave": {40: 0.61723220547, 80: 0.61723841458, 160: 0.61723892593},
        "limit": 0.6172390733,
    },
    "caustic_2d": {
        "y": [1.2, 1.4],
        "beams": {40: 0.13369605945, 80: 0.17626046362},
        "spacing_1": {40: 0.13355045119, 80: 0.17629085492, 160: 0.20584276697},
        "gradient": [0.26232683, -0.46673672],
        "full_wave": {40: 0.22562668729, 80: 0.22751686462, 160: 0.22802262473},
        "limit": 0.2281979237,
    },
    "two_pulses": {
        "y": [0.9, 1.2, 0.25, 7, 8],
        "beams": {40: 0.14023713742, 80: 0.16875792108},
        "spacing_1": {40: 0.14023713682, 80: 0.16875792108, 160: 0.18633007623},
        "gradient": [0.24224074, -0.13048906, -0.10532508, -0.0068118479, -0.0054154535],
        "full_wave": {40: 0.20345023635, 80: 0.20592256898, 160: 0.20654898635},
        "limit": 0.2067585413,
    },
    "lens": {
        "y": [0.4, 0.75, 1.0],
        "beams": {40: 0.81150415398, 80: 0.84692866834},
        "spacing_1": {40: 0.81151053751, 80: 0.84692959715, 160: 0.86524440166},
        "gradient": [-1.4591874, 0.17969454, 0.046156746],
        "full_wave": {40: 0.88362806387, 80: 0.88335788638, 160: 0.88329102941},
        "limit": 0.8832687621,
    },
}


@functools.cache
def example(name):
    return getattr(gb.examples, name)()


@functools.cache
def example_q(name, frequency, method=gb.Beams()):  # noqa: B008
    case = example(name)
    return gb.qoi(case.problem, case.window, time=case.time, eps=1 / frequency, method=method)


def pulse(x, y):
    return jnp.exp(-5 * jnp.sum(x**2))


def along_x(x, y):
    return x[0]


def packet(dim=1, speed=lambda x, y: y[0], inputs=None, **wave):
    """A Gaussian packet at the origin, by default moving along x₁ at the speed y₀."""
    wave = {"amplitude": pulse, "phase": along_x, "support": [(-2.5, 2.5)] * dim} | wave
    wave = wave if "velocity" in wave else {"direction": 1} | wave
    return gb.Problem(speed, [gb.Wave(**wave)], [gb.Uniform(1, 1.5)] if inputs is None else inputs)


def blurred_pulse(x, eps):
    """What first-order beams of width √ε make of `pulse` in 1D, in a constant medium."""
    return np.exp(-5 * x**2 / (1 + 10 * eps)) / np.sqrt(1 + 10 * eps)


@functools.cache
def oblique():
    """An oblique, curved, complex packet in a medium whose mixed derivatives are not zero."""

    def speed(x, y):
        return 1 + y[0] * jnp.sin(x[0] + 0.7 * x[1]) * jnp.cos(0.8 * x[1] - 0.3) + 0.05 * x[0]

    def amplitude(x, y):
        return (1 + 0.5j * x[0]) * jnp.exp(-6 * (x[0] + 0.8) ** 2 - 4 * (x[1] + 0.5) ** 2)

    def phase(x, y):
        return 0.8 * x[0] + 0.6 * x[1] + y[1] * x[0] * x[1]

    wave = gb.Wave(amplitude, phase, support=[(-3, 1.4), (-3, 2)], direction=1)
    problem = gb.Problem(speed, [wave], [gb.Uniform(0, 0.25), gb.Uniform(-0.15, 0.15)])
    return problem, gb.Bump((0.4, 0.4), 0.7), 1.5


def riccati_field(problem, y, x, time, eps, spacing):
    """The paper's beams with nothing of jaxgb's: its equations for M and a, and the plain sum."""
    n, y, u = problem.dim, jnp.asarray(y, float), 0

    def rate(state, sign):
        q, p, M, a = state[:n].real, state[n : 2 * n].real, state[2 * n : -1], state[-1]
        c, dc = jax.value_and_grad(problem.speed)(q, y)
        M, size = M.reshape(n, n), jnp.linalg.norm(p)
        e = p / size
        B, C = jnp.outer(e, dc), c / size * (jnp.eye(n) - jnp.outer(e, e))
        dM = -(size * jax.hessian(problem.speed)(q, y) + B.T @ M + M @ B + M @ C @ M)
        da = (dc @ e - jnp.trace(C @ M)) * a / 2
        return sign * jnp.concatenate([c * e, -size * dc, dM.ravel(), da[None]])

    # The integrator calls this thousands of times, so it is worth optimising.
    options = {"xla_backend_optimization_level": 1}
    rates = jax.jit(jax.vmap(rate, (0, None)), compiler_options=options)
    for wave in problem.waves:

        def start(z, wave=wave):
            M = jax.hessian(wave.phase)(z, y) + 1j * jnp.eye(n)
            state = [z, jax.grad(wave.phase)(z, y), M.ravel(), wave.amplitude(z, y)[None]]
            return jnp.concatenate(state), wave.phase(z, y)

        step = spacing * np.sqrt(eps)
        axes = np.meshgrid(*(np.arange(low, high, step) for low, high in wave.support))
        states, phases = map(np.array, jax.jit(jax.vmap(start))(np.reshape(axes, (n, -1)).T))
        used = abs(states[:, -1]) > 1e-9
        run = solve_ivp(
            lambda t, s, sign, rows: np.ravel(rates(s.reshape(rows, -1), sign)),
            (0, time),
            states[used].ravel(),
            "DOP853",
            args=(wave.direction, used.sum()),
            rtol=1e-10,
            atol=1e-11,
        )
        for state, phase in zip(run.y[:, -1].reshape(used.sum(), -1), phases[used], strict=True):
            d, M = x - state[:n].real, state[2 * n : -1].reshape(n, n)
            angle = phase + d @ state[n : 2 * n].real + np.sum(d @ M * d, -1) / 2
            u = u + state[-1] * np.exp(1j * angle / eps) * (spacing / np.sqrt(2 * np.pi)) ** n
    return u


def integral(window, square, count):
    """∫square(x)ψ by the midpoint rule."""
    axes = [low + (np.arange(count) + 0.5) * (high - low) / count for low, high in window.bounds]
    x = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    return np.mean(square(x) * np.asarray(window(x))) * np.ptp(window.bounds, axis=1).prod()


def distance(u, reference):
    return np.linalg.norm(u - reference) / np.linalg.norm(reference)
