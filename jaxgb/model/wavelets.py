"""What a source sends in time, and the frequencies from which its traces are put together."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..numerics.matrices import AnyArray
from ..runtime.checks import as_leaf, number, positive, refuse_traced
from ..runtime.memory import require_memory

# A wavelet is taken to last while it, or its spectrum, is above this share of its peak.
_NEGLIGIBLE = 2e-4
# Samples are too coarse if over this share of the peak is left above this share of Nyquist's limit.
_MOST_ALIASED, _TRUSTED_BAND = 0.02, 0.8
# Times are too coarse for a Ricker wavelet if they give its peak's period fewer samples than this.
_LEAST_SAMPLES = 4
# The sum over frequencies repeats in time. In 2D a pulse has a slow tail, which must die out first.
_PERIOD_MARGIN = 1.25
# Times are even if their steps differ by this share, as in a typed table, or by so many roundings.
_UNEVEN, _ROUNDINGS = 1e-3, 8
# A Ricker wavelet is below 1e-8 outside these instants, in periods, and they alias even less.
_RICKER_PERIODS = np.linspace(-1.5, 1.5, 49)


@dataclass(frozen=True, init=False)
class Ricker:
    """The wavelet (1 − 2a²)·exp(−a²), with a = π·frequency·(t − delay).

    Args:
        frequency: That of its spectrum's peak.
        delay: The time of its own peak. By default 1.5 periods, so that it starts from rest at 0.
    """

    frequency: float
    delay: float

    def __init__(self, frequency: float, delay: float | None = None):
        frequency = positive("frequency", frequency)
        delay = 1.5 / frequency if delay is None else number("delay", delay)
        vars(self).update(frequency=frequency, delay=delay)

    def __call__(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times"]:
        return self._at(jnp, jnp.asarray(t, float))

    def _at(self, xp: Any, t: Any) -> Any:
        square = (np.pi * self.frequency * (t - self.delay)) ** 2
        return (1 - 2 * square) * xp.exp(-square)


class Synthesis(NamedTuple):
    """The matrix from u at some frequencies to a trace, as its two parts."""

    real: Float[AnyArray, "frequencies times"]
    imag: Float[AnyArray, "frequencies times"]

    @classmethod
    def of(cls, matrix: Complex[np.ndarray, "frequencies times"]) -> "Synthesis":
        return cls(as_leaf(np.real(matrix)), as_leaf(np.imag(matrix)))

    def traces(self, u: Complex[Array, "... frequencies"]) -> Float[Array, "... times"]:
        return jnp.tensordot(u.real, self.real, 1) - jnp.tensordot(u.imag, self.imag, 1)


class Recording(NamedTuple):
    """A wavelet as even samples, and the `times` at which its echoes are wanted."""

    times: Float[np.ndarray, " times"]
    instants: Float[np.ndarray, " samples"]
    samples: Float[np.ndarray, " samples"]

    def spectrum(self, frequencies: Float[np.ndarray, " count"]) -> Complex[np.ndarray, " count"]:
        """∫wavelet·exp(iωt) dt."""
        step = self.instants[1] - self.instants[0]
        turns = np.exp(2j * np.pi * step * frequencies)
        start = np.exp(2j * np.pi * self.instants[0] * frequencies)
        return step * start * np.polynomial.polynomial.polyval(turns, self.samples)

    def band(self) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
        """Frequencies from 0 up to the highest that matters, and the size of the spectrum there."""
        count = 16 * len(self.samples)
        sizes = abs(np.fft.rfft(self.samples, count))
        end = np.flatnonzero(sizes >= _NEGLIGIBLE * sizes.max())[-1] + 1
        frequencies = np.fft.rfftfreq(count, self.instants[1] - self.instants[0])
        return frequencies[:end], sizes[:end] / sizes.max()

    @property
    def last_delay(self) -> float:
        """The travel time past which a ray comes too late to be recorded."""
        return self.times.max() - self.instants[0]

    def synthesis(self, delay: float) -> tuple[np.ndarray, Complex[np.ndarray, "count times"]]:
        """Frequencies, and the matrix that takes u at them to a trace, as a product's real part.

        `delay` is the latest travel time that u holds.
        """
        start = min(self.times.min(), self.instants[0])
        period = _PERIOD_MARGIN * (max(self.times.max(), delay + self.instants[-1]) - start)
        count = int(self.band()[0][-1] * period) + 1
        size = 32.0 * count * len(self.times)
        require_memory(size, f"A trace of {count:,} frequencies", "Ask for a shorter span of time.")
        # Midpoints leave out ω = 0, where u is infinite in 2D.
        frequencies = (np.arange(count) + 0.5) / period
        waves = np.exp(-2j * np.pi * np.outer(frequencies, self.times))
        return frequencies, 2 / period * self.spectrum(frequencies)[:, None] * waves


def as_recording(wavelet: Any, times: Any) -> Recording:
    refuse_traced(wavelet=wavelet, times=times)
    given, times = np.asarray(times).dtype, np.asarray(times, float)
    if times.ndim != 1 or not times.size or not np.isfinite(times).all():
        raise ValueError(f"`times` must be a list of finite times, but it is {times!r}.")
    steps = np.diff(times)
    rounding = _ROUNDINGS * np.finfo(given if given.kind == "f" else float).eps * abs(times).max()
    even = len(steps) > 1 and steps[0] > 0 and np.ptp(steps) <= rounding + _UNEVEN * steps[0]
    if isinstance(wavelet, Ricker):
        if even and steps[0] * wavelet.frequency > 1 / _LEAST_SAMPLES:
            raise ValueError(
                f"`times` samples the wavelet too coarsely: its step is {steps[0]:.3g}, and a "
                f"frequency of {wavelet.frequency:g} needs {1 / (8 * wavelet.frequency):.3g} or so."
            )
        instants = wavelet.delay + _RICKER_PERIODS / wavelet.frequency
        return Recording(times, instants, wavelet._at(np, instants))
    samples = np.asarray(wavelet)
    if samples.dtype.kind not in "iuf" or samples.shape != times.shape:
        raise ValueError(
            f"`wavelet` must be a `Ricker`, or one real sample for each of the {len(times)} "
            f"`times`, but it has the shape {samples.shape} and the type {samples.dtype}."
        )
    if not even:
        raise ValueError("A wavelet of samples needs `times` that ascend in even steps.")
    if not (np.isfinite(samples).all() and samples.any()):
        raise ValueError("`wavelet` must be finite, and not zero throughout.")
    sizes = abs(np.fft.rfft(samples, 4 * len(samples)))
    if (left := sizes[int(_TRUSTED_BAND * len(sizes)) :].max() / sizes.max()) > _MOST_ALIASED:
        raise ValueError(
            f"The wavelet is sampled too coarsely: near the highest frequency that a step of "
            f"{steps[0]:.3g} can hold, its spectrum is still {left:.0%} of its peak. Use a shorter "
            "step, or filter the wavelet, and let it start and end at zero."
        )
    lasts = np.flatnonzero(abs(samples) >= _NEGLIGIBLE**2 * abs(samples).max())
    kept = slice(max(lasts[0] - 1, 0), lasts[-1] + 2)
    instants = np.linspace(times[0], times[-1], len(times))
    return Recording(times, instants[kept], samples[kept].astype(float))
