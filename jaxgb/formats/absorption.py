"""The units in which Bellhop's files give a loss, and the absorption of sea water itself."""

from typing import Any, NamedTuple

import numpy as np

NEPER = 20 / np.log(10)
"""In decibels."""

UNITS = "NFMmWQL"


class PowerLaw(NamedTuple):
    """For the unit "m": a loss that is given at `reference`, and is linear above `transition`."""

    exponent: float = 1
    reference: float = 1
    transition: float = np.inf


class FishLayer(NamedTuple):
    """Swim bladders between two depths, which absorb `strength`·`quality`² dB/km at resonance."""

    top: float
    bottom: float
    resonance: float
    quality: float
    strength: float

    def covers(self, depth: Any) -> Any:
        return (self.top <= depth) & (depth <= self.bottom)

    def loss(self, frequency: Any) -> Any:
        """In dB per km."""
        return self.strength / ((1 - (self.resonance / frequency) ** 2) ** 2 + self.quality**-2)


def per_wavelength(
    value: Any, unit: str, speed: Any, frequency: Any, power_law: PowerLaw | None = None
) -> Any:
    """dB per wavelength, for a `value` in one of the `UNITS`."""
    if unit == "m" and power_law is not None:
        exponent, reference, transition = power_law
        # The lesser of the two, for NumPy and JAX alike.
        capped = (
            (frequency + transition - abs(frequency - transition)) / 2
            if transition < np.inf
            else frequency
        )
        value = value * (capped / reference) ** exponent * frequency / capped
    if unit == "Q":
        # A quality factor of 0 stands for no loss.
        return NEPER * np.pi * (value != 0) / (value + (value == 0))
    factors = {"W": 1, "L": 2 * np.pi * NEPER, "F": speed / 1000, "N": NEPER * speed / frequency}
    return value * factors.get(unit, speed / frequency)


def thorp(kilohertz: Any) -> Any:
    """dB per km, with the constant for low frequencies that Bellhop's manual adds."""
    square = kilohertz**2
    return 3.3e-3 + 0.11 * square / (1 + square) + 44 * square / (4100 + square) + 3e-4 * square


def francois_garrison(
    kilohertz: Any, celsius: float, salinity: float, ph: float, depth: float
) -> Any:
    """dB per km, from boric acid, magnesium sulphate and pure water, by their fit of 1982."""
    t, square = celsius, kilohertz**2
    speed = 1412 + 3.21 * t + 1.19 * salinity + 0.0167 * depth

    def relaxation(size: float, frequency: float) -> Any:
        return size * frequency * square / (frequency**2 + square)

    boric = relaxation(
        8.86 / speed * 10 ** (0.78 * ph - 5),
        2.8 * np.sqrt(salinity / 35) * 10 ** (4 - 1245 / (t + 273)),
    )
    sulphate = relaxation(
        21.44 * salinity / speed * (1 + 0.025 * t) * (1 - 1.37e-4 * depth + 6.2e-9 * depth**2),
        8.17 * 10 ** (8 - 1990 / (t + 273)) / (1 + 0.0018 * (salinity - 35)),
    )
    cold, warm = (-1.5e-8, 9.11e-7, -2.59e-5, 4.937e-4), (-6.5e-10, 1.45e-7, -1.146e-5, 3.964e-4)
    water = np.polyval(cold if t < 20 else warm, t) * (1 - 3.83e-5 * depth + 4.9e-10 * depth**2)
    return boric + sulphate + water * square


def sediment(size: float) -> tuple[float, float, float]:
    """For a grain size in φ: the speed over the water's, the density, and dB per metre and kHz.

    These are the fits of the APL-UW handbook of high-frequency ocean acoustic models (1994). They
    hold from −1 to 9. As in Bellhop, a size below −1 gets the fits for the finest grains.
    """
    if -1 <= size < 1:
        fits = (0.002709, -0.056452, 1.2778), (0.007797, -0.17057, 2.3139)
    elif 1 <= size < 5.3:
        fits = (
            (-0.0014881, 0.0213937, -0.1382798, 1.3425),
            (-0.0165406, 0.2290201, -1.1069031, 3.0455),
        )
    else:
        fits = (-0.0024324, 1.0019), (-0.0012973, 1.1565)
    losses = {
        0: (0.4556,),
        2.6: (0.0245, 0.4556),
        4.5: (0.1245, 0.1978),
        6: (0.20098, -2.5228, 8.0399),
        9.5: (0.0117, -0.2041, 0.9431),
        np.inf: (0.0601,),
    }
    losses = {-1: losses[np.inf]} | losses
    loss = next(fit for end, fit in losses.items() if size < end)
    speed, density, loss = (float(np.polyval(fit, size)) for fit in (*fits, loss))
    return speed, density, loss
