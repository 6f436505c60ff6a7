"""What a source sends in time, and the frequencies from which its traces are put together.

A wavelet is a `Ricker` or an array of samples. `as_recording` checks it and joins it with the times
of the traces in a `Recording`. That chooses the frequencies at which the field u is needed, and
gives the matrix, a `Synthesis`, which takes those fields to traces.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..numerics.matrices import AnyArray
from ..runtime.checks import as_leaf, number, positive, refuse_traced
from ..runtime.memory import require_memory

# A spectrum is negligible below this fraction of its peak, which sets the highest frequency.
_SPECTRUM_CUTOFF = 2e-4
# A wavelet's samples are trimmed where they stay below this fraction of their peak. It is far lower
# than the spectrum's cutoff, so that the trimming itself adds no frequencies that count.
_SAMPLE_CUTOFF = _SPECTRUM_CUTOFF**2
# To find the highest frequency finely, the FFT is zero-padded to this many times the samples.
_BAND_PADDING = 16

# Samples resolve frequencies up to this fraction of Nyquist's limit with room to spare.
_TRUSTED_BAND = 0.8
# They are too coarse if, above that band, the spectrum still exceeds this fraction of its peak.
_MAX_ALIASED_FRACTION = 0.02
# That check pads the FFT to this many times the samples, so that no peak falls between its bins.
_ALIASING_PADDING = 4
# Times are too coarse for a Ricker wavelet if they give its peak's period fewer samples than this.
_MIN_SAMPLES_PER_PERIOD = 4
# The error message then advises this many, which also resolve the upper end of its spectrum.
_ADVISED_SAMPLES_PER_PERIOD = 8

# The sum over frequencies repeats in time, so its period is this many times the span that is
# needed. In 2D a pulse has a slow tail, which must die out before the next period.
_PERIOD_MARGIN = 1.25
# Building the synthesis matrix takes two complex128 arrays of its size.
_BYTES_PER_MATRIX_ENTRY = 32.0

# Times count as even if their steps differ by this fraction, as they may in a typed table.
_EVEN_STEP_RTOL = 1e-3
# The steps may also differ by this many rounding errors of the times' own type, such as float32.
_EVEN_STEP_ROUNDINGS = 8

# A Ricker wavelet is below 1e-8 from this many periods before and after its peak.
_RICKER_HALF_DURATION = 1.5
# It is sampled at this many instants over that span, at which it aliases by even less.
_RICKER_SAMPLE_COUNT = 49


@dataclass(frozen=True, init=False)
class Ricker:
    """The wavelet (1 − 2a²)·exp(−a²), with a = π·frequency·(t − delay).

    Args:
        frequency: The frequency at which its spectrum peaks.
        delay: The time at which it peaks. By default 1.5 periods, so that it starts from rest at 0.
    """

    frequency: float
    delay: float

    def __init__(self, frequency: float, delay: float | None = None):
        frequency = positive("frequency", frequency)
        delay = _RICKER_HALF_DURATION / frequency if delay is None else number("delay", delay)
        vars(self).update(frequency=frequency, delay=delay)

    def __call__(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times"]:
        """Return the wavelet's values.

        Args:
            t: One time, or an array of them.
        """
        return self._at(jnp, jnp.asarray(t, float))

    def _at(self, xp: Any, t: Any) -> Any:
        """Return the wavelet's values, computed with `xp`: NumPy or `jax.numpy`."""
        a_squared = (np.pi * self.frequency * (t - self.delay)) ** 2
        return (1 - 2 * a_squared) * xp.exp(-a_squared)


class Synthesis(NamedTuple):
    """The matrix from u at some frequencies to a trace, as its real and imaginary parts."""

    real: Float[AnyArray, "frequencies times"]
    imag: Float[AnyArray, "frequencies times"]

    @classmethod
    def of(cls, matrix: Complex[np.ndarray, "frequencies times"]) -> "Synthesis":
        return cls(as_leaf(np.real(matrix)), as_leaf(np.imag(matrix)))

    def traces(self, u: Complex[Array, "... frequencies"]) -> Float[Array, "... times"]:
        """Return the real part of u times the matrix."""
        return jnp.tensordot(u.real, self.real, 1) - jnp.tensordot(u.imag, self.imag, 1)


class Recording(NamedTuple):
    """A sampled wavelet, and the times at which its traces are recorded.

    Attributes:
        times: The times of the traces' samples.
        instants: The evenly spaced times of the wavelet's samples.
        samples: The wavelet's values at the `instants`.
    """

    times: Float[np.ndarray, " times"]
    instants: Float[np.ndarray, " samples"]
    samples: Float[np.ndarray, " samples"]

    def spectrum(self, frequencies: Float[np.ndarray, " count"]) -> Complex[np.ndarray, " count"]:
        """Return ∫wavelet·exp(iωt) dt at these frequencies."""
        # The sum Δt·Σ sₖ·exp(iω(t₀ + kΔt)) is a polynomial in exp(iωΔt).
        step = self.instants[1] - self.instants[0]
        step_phasors = np.exp(2j * np.pi * step * frequencies)
        start_phasors = np.exp(2j * np.pi * self.instants[0] * frequencies)
        return step * start_phasors * np.polynomial.polynomial.polyval(step_phasors, self.samples)

    def band(self) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
        """Return the frequencies up to the highest that matters, and the spectrum's magnitudes.

        The frequencies start at 0, and the magnitudes are relative to their peak.
        """
        fft_length = _BAND_PADDING * len(self.samples)
        magnitudes = abs(np.fft.rfft(self.samples, fft_length))
        end = np.flatnonzero(magnitudes >= _SPECTRUM_CUTOFF * magnitudes.max())[-1] + 1
        frequencies = np.fft.rfftfreq(fft_length, self.instants[1] - self.instants[0])
        return frequencies[:end], magnitudes[:end] / magnitudes.max()

    @property
    def last_delay(self) -> float:
        """The travel time past which a ray comes too late to be recorded."""
        return self.times.max() - self.instants[0]

    def synthesis(self, delay: float) -> tuple[np.ndarray, Complex[np.ndarray, "count times"]]:
        """Return the frequencies at which u is needed, and the matrix that takes u to a trace.

        The trace is the real part of u times the matrix.

        Args:
            delay: The latest travel time that contributes to u.
        """
        start = min(self.times.min(), self.instants[0])
        end = max(self.times.max(), delay + self.instants[-1])
        period = _PERIOD_MARGIN * (end - start)
        band_frequencies, _ = self.band()
        count = int(band_frequencies[-1] * period) + 1
        require_memory(
            _BYTES_PER_MATRIX_ENTRY * count * len(self.times),
            f"A trace of {count:,} frequencies",
            "Ask for a shorter span of time.",
        )
        # The trace is 2·Re ∫u·spectrum·exp(−iωt) df over positive frequencies, with df = 1/period.
        # The midpoint rule leaves out ω = 0, where u is infinite in 2D.
        frequencies = (np.arange(count) + 0.5) / period
        phasors = np.exp(-2j * np.pi * np.outer(frequencies, self.times))
        return frequencies, 2 / period * self.spectrum(frequencies)[:, None] * phasors


def as_recording(wavelet: Any, times: Any) -> Recording:
    """Return the checked `Recording` of a wavelet at these times.

    Args:
        wavelet: A `Ricker`, or one real sample for each time.
        times: The times of the traces' samples. A wavelet of samples needs them evenly spaced.
    """
    refuse_traced(wavelet=wavelet, times=times)
    original_dtype = np.asarray(times).dtype
    times = np.asarray(times, float)
    if times.ndim != 1 or times.size == 0 or not np.isfinite(times).all():
        raise ValueError(f"`times` must be a list of finite times, but it is {times!r}.")
    step = _even_step(times, original_dtype)
    if isinstance(wavelet, Ricker):
        return _ricker_recording(wavelet, times, step)
    return _sampled_recording(np.asarray(wavelet), times, step)


def _even_step(times: Float[np.ndarray, " times"], original_dtype: np.dtype) -> float | None:
    """Return the step of three or more times that ascend evenly, and None for any others."""
    steps = np.diff(times)
    eps = np.finfo(original_dtype if original_dtype.kind == "f" else float).eps
    rounding = _EVEN_STEP_ROUNDINGS * eps * abs(times).max()
    if len(steps) > 1 and steps[0] > 0 and np.ptp(steps) <= rounding + _EVEN_STEP_RTOL * steps[0]:
        return steps[0]
    return None


def _ricker_recording(
    wavelet: Ricker, times: Float[np.ndarray, " times"], step: float | None
) -> Recording:
    """Sample a Ricker wavelet at its own instants. `step` is None if the times are uneven."""
    if step is not None and step * wavelet.frequency > 1 / _MIN_SAMPLES_PER_PERIOD:
        advised_step = 1 / (_ADVISED_SAMPLES_PER_PERIOD * wavelet.frequency)
        raise ValueError(
            f"`times` samples the wavelet too coarsely: its step is {step:.3g}, and a "
            f"frequency of {wavelet.frequency:g} needs {advised_step:.3g} or so."
        )
    periods = np.linspace(-_RICKER_HALF_DURATION, _RICKER_HALF_DURATION, _RICKER_SAMPLE_COUNT)
    instants = wavelet.delay + periods / wavelet.frequency
    return Recording(times, instants, wavelet._at(np, instants))


def _sampled_recording(
    samples: np.ndarray, times: Float[np.ndarray, " times"], step: float | None
) -> Recording:
    """Check a wavelet's samples and trim its quiet ends. `step` is None if the times are uneven."""
    if samples.dtype.kind not in "iuf" or samples.shape != times.shape:
        raise ValueError(
            f"`wavelet` must be a `Ricker`, or one real sample for each of the {len(times)} "
            f"`times`, but it has the shape {samples.shape} and the type {samples.dtype}."
        )
    if step is None:
        raise ValueError("A wavelet of samples needs `times` that ascend in even steps.")
    if not (np.isfinite(samples).all() and samples.any()):
        raise ValueError("`wavelet` must be finite, and not zero throughout.")

    magnitudes = abs(np.fft.rfft(samples, _ALIASING_PADDING * len(samples)))
    first_untrusted = int(_TRUSTED_BAND * len(magnitudes))
    aliased_fraction = magnitudes[first_untrusted:].max() / magnitudes.max()
    if aliased_fraction > _MAX_ALIASED_FRACTION:
        raise ValueError(
            "The wavelet is sampled too coarsely: near the highest frequency that a step of "
            f"{step:.3g} can hold, its spectrum is still {aliased_fraction:.0%} of its peak. Use a "
            "shorter step, or filter the wavelet, and let it start and end at zero."
        )

    significant = np.flatnonzero(abs(samples) >= _SAMPLE_CUTOFF * abs(samples).max())
    # One quiet sample is kept at each end.
    kept = slice(max(significant[0] - 1, 0), significant[-1] + 2)
    instants = np.linspace(times[0], times[-1], len(times))
    return Recording(times, instants[kept], samples[kept].astype(float))
