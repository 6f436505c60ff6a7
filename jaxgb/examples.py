"""Ready-made problems: the five of the paper, with its misprints corrected, and two in SI units.

Each function returns an `Example`, except for `tomography`, which returns a `Survey`. The command
`jaxgb list` prints the first line of each function's docstring.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Complex, Float

from .methods.base import Method
from .methods.beams import Beams
from .methods.frozen_beams import FrozenBeams
from .methods.full_wave import FullWave
from .model.distributions import Uniform
from .model.job import Job
from .model.problem import Problem, Wave
from .model.random_field import RandomField
from .model.source import Source
from .model.windows import Bump
from .observables.observable import Observable
from .runtime.checks import positive

__all__ = ["caustic_2d", "constant_1d", "lens", "munk", "tomography", "two_pulses", "variable_1d"]

# The speed of sound in water, in m/s.
_WATER_SPEED = 1500.0
# The tolerance of the direct solve that makes a survey's data. Only the field's phase is used, and
# its error is then far below the noise.
_DATA_TOL = 1e-3


@dataclass(frozen=True)
class Example:
    """A problem with its observable, and the line of y along which to check its regularity.

    Attributes:
        problem: The medium, the waves and the distribution of y.
        window: The window ψ of the observable Q(y) = ∫|u|²ψ dx.
        time: The time at which Q is observed.
        start: The value of y at which the line starts.
        end: The value of y at which the line ends.
        eps: A value of ε that suits the problem's units and scales.
        method: A method that suits them too.
    """

    problem: Problem
    window: Bump
    time: float
    start: tuple[float, ...]
    end: tuple[float, ...]
    eps: float = 1 / 40
    method: Method = Beams()


def _wave(amplitude, phase, *support: tuple[float, float]) -> Wave:
    """Return a one-way wave that moves against the gradient of its phase, as in the paper."""
    return Wave(amplitude, phase, support=support, direction=-1)


def constant_1d() -> Example:
    """Two chirped pulses meet in 1D, at an uncertain constant speed."""
    waves = [
        _wave(lambda x, y: jnp.exp(-5 * (x[0] + 1.5) ** 2), lambda x, y: x[0] ** 2, (-4, 0)),
        _wave(lambda x, y: jnp.exp(-5 * (x[0] - 1.5) ** 2), lambda x, y: x[0] ** 2, (0, 4)),
    ]
    problem = Problem(lambda x, y: y[0], waves, {"speed": Uniform(1, 2)})
    return Example(problem, window=Bump(0, 0.5), time=1.0, start=(1.0,), end=(2.0,))


def variable_1d() -> Example:
    """Two pulses from uncertain places meet in 1D, in an uncertain varying medium."""
    waves = [
        _wave(lambda x, y: jnp.exp(-10 * (x[0] + y[0]) ** 2), lambda x, y: -x[0], (-3.5, 1)),
        _wave(lambda x, y: jnp.exp(-10 * (x[0] - y[0]) ** 2), lambda x, y: x[0], (-1, 3.5)),
    ]
    problem = Problem(
        lambda x, y: 1 + (jnp.exp(-((x[0] - 1) ** 2)) + y[1] * jnp.exp(-((x[0] + 1) ** 2))) / 2,
        waves,
        {"offset": Uniform(1, 1.5), "hill": Uniform(0, 1)},
    )
    return Example(problem, window=Bump(0, 0.5), time=1.0, start=(1.0, 1.0), end=(1.5, 0.0))


def caustic_2d() -> Example:
    """Two focusing pulses meet in 2D, past their caustics."""

    def pulse(side: int, x_support: tuple[float, float]) -> Wave:
        return _wave(
            lambda x, y: jnp.exp(-5 * ((x[0] - side * y[0]) ** 2 + x[1] ** 2)),
            lambda x, y: side * x[0] + x[1] ** 2,
            x_support,
            (-2, 2),
        )

    problem = Problem(
        lambda x, y: y[1],
        [pulse(-1, (-3.5, 1)), pulse(1, (-1, 3.5))],
        {"offset": Uniform(1, 1.5), "speed": Uniform(1, 2)},
    )
    return Example(problem, window=Bump((0, 0), 0.5), time=1.0, start=(1.0, 1.0), end=(1.5, 2.0))


def two_pulses() -> Example:
    """Two pulses of uncertain place and shape meet in 2D, with five inputs."""
    left = _wave(
        lambda x, y: jnp.exp(-y[3] * (x[0] + 1) ** 2 - 5 * x[1] ** 2),
        lambda x, y: -x[0],
        (-3, 1),
        (-2, 2),
    )
    right = _wave(
        lambda x, y: jnp.exp(-y[4] * ((x[0] - y[1]) ** 2 + (x[1] - y[2]) ** 2)),
        lambda x, y: x[0],
        (-1, 3.5),
        (-2, 2.5),
    )
    inputs = {
        "speed": Uniform(0.8, 1),
        "right_x1": Uniform(1, 1.5),
        "right_x2": Uniform(0, 0.5),
        "left_decay": Uniform(5, 10),
        "right_decay": Uniform(5, 10),
    }
    problem = Problem(lambda x, y: y[0], [left, right], inputs)
    return Example(
        problem,
        window=Bump((0, 0), 0.5),
        time=1.0,
        start=(0.8, 1, 0, 5, 5),
        end=(1, 1.5, 0.5, 10, 10),
    )


def lens() -> Example:
    """A plane pulse is focused in 2D by a lens of uncertain depth and widths."""
    problem = Problem(
        lambda x, y: 1 - y[0] * jnp.exp(-(y[1] * x[0] ** 2 + y[2] * x[1] ** 2)),
        [_wave(lambda x, y: jnp.exp(-5 * (x[0] + 1) ** 2), lambda x, y: -x[0], (-3, 1), (-3, 3))],
        {"depth": Uniform(0, 0.4), "kx": Uniform(0.65, 0.85), "ky": Uniform(0, 1)},
    )
    return Example(
        problem, window=Bump((1, 0), 1), time=2.5, start=(0, 0.65, 0), end=(0.4, 0.85, 1)
    )


def munk(frequency: float = 200.0) -> Example:
    """A pulse of `frequency` hertz travels 30 km along Munk's sound channel, in SI units.

    x is (range, depth) in metres, and the channel's axis depth and strength are uncertain. The
    phase is a travel time in seconds, so ε = 1/(2π·frequency).

    Args:
        frequency: The frequency of the pulse, in hertz.

    Returns:
        The problem, with a window at a range of 30 km that the pulse reaches after 20 s.
    """

    def speed(x, y):
        # Munk's profile is c = 1500·(1 + strength·(η − 1 + exp(−η))), where η is the depth below
        # the axis in units of half the channel's scale, 1300 m.
        eta = 2 * (x[1] - y[0]) / 1300
        return 1500 * (1 + y[1] * (eta - 1 + jnp.exp(-eta)))

    pulse = Wave(
        lambda x, y: jnp.exp(-(x[0] ** 2 + (x[1] - 1100) ** 2) / (2 * 200**2)),
        lambda x, y: x[0] / 1500,
        support=[(-1100, 1100), (0, 2200)],
        direction=1,
    )
    inputs = {"axis_depth": Uniform(1200, 1400), "strength": Uniform(0.00637, 0.00837)}
    eps = 1 / (2 * math.pi * positive("frequency", frequency))
    return Example(
        Problem(speed, [pulse], inputs),
        window=Bump((30_000, 1600), 500),
        time=20.0,
        start=(1200, 0.00637),
        end=(1400, 0.00837),
        eps=eps,
        method=FrozenBeams(),
    )


@dataclass(frozen=True, eq=False)
class Survey:
    """A tomography problem, with what is needed to simulate its measurements.

    Attributes:
        problem: The medium, the sources and the prior distribution of y.
        receivers: The positions of the receivers, in metres.
        truth: The value of y from which `data` is simulated.
        noise: The standard deviation of the noise in each time, in seconds.
        frequency: The frequency at which the times are measured, in hertz.
    """

    problem: Problem
    receivers: Float[np.ndarray, "count n"]
    truth: Float[np.ndarray, " N"]
    noise: float
    frequency: float

    def data(self) -> Float[np.ndarray, "sources receivers"]:
        """Return noisy times of flight from each source to each receiver, in seconds.

        No ray is used: the times come from the phase of a direct solve. That phase is measured
        against the phase in plain water, from which it differs by under half a turn.
        """
        omega = 2 * np.pi * self.frequency
        positions = [source.position for source in self.problem.waves]
        field = self._solve_each_source(omega, positions)
        distances = np.linalg.norm(self.receivers - np.array(positions)[:, None], axis=-1)
        water_times = distances / _WATER_SPEED
        # In plain water the field is (i/4)·H₀⁽¹⁾(ωt). Its real factor does not affect the phase.
        water_field = 1j * scipy.special.hankel1(0, omega * water_times)
        delays = np.angle(field / water_field) / omega
        noise = self.noise * np.random.default_rng(seed=1).normal(size=water_times.shape)
        return water_times + delays + noise

    def _solve_each_source(
        self, omega: float, positions: list
    ) -> Complex[np.ndarray, "sources receivers"]:
        """Return the field at the receivers of a source at each of the `positions`."""
        # One more input selects the source's position, so that all the solves share one plan.
        input_count = len(self.truth)
        source = Source(lambda y: jnp.asarray(positions)[jnp.round(y[input_count]).astype(int)])
        inputs = [*self.truth, Uniform(0, len(positions) - 1)]
        problem = Problem(lambda x, y: self.problem.speed(x, y[:input_count]), source, inputs)
        job = Job(
            problem._current(), 1 / omega, (), points=self.receivers, frequencies=(self.frequency,)
        )
        ys = np.array([[*self.truth, index] for index in range(len(positions))])
        field = Observable(job, FullWave(tol=_DATA_TOL), (len(self.receivers),), ys)
        return np.asarray(field.batch(ys))


def tomography() -> Survey:
    """A ring of transducers times pulses through tissue of an unknown speed, in SI units.

    Eight of them send and 24 receive, on a radius of 10 cm. The speed is within about 1% of
    water's.
    """

    def ring(count: int, offset: float) -> Float[np.ndarray, "count 2"]:
        """Return evenly spaced points, turned by `offset` times their spacing."""
        angles = 2 * np.pi * (np.arange(count) + offset) / count
        return 0.1 * np.column_stack([np.cos(angles), np.sin(angles)])

    terms = 21
    tissue = RandomField(
        _WATER_SPEED, [(-0.1, 0.1)] * 2, std=0.006, correlation_length=0.05, terms=terms
    )
    sources = [Source(position) for position in ring(count=8, offset=0)]
    return Survey(
        Problem(tissue, sources, tissue.inputs),
        receivers=ring(count=24, offset=0.5),
        truth=np.random.default_rng(seed=0).normal(size=terms),
        noise=2e-8,
        frequency=250e3,
    )
