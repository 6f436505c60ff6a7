"""The units of attenuation in Bellhop's files, and empirical fits for sea water and sediments."""

from typing import Any, NamedTuple

import numpy as np

NEPER = 20 / np.log(10)
"""One neper, in decibels."""

UNITS = "NFMmWQL"
"""The letters of the units of attenuation. `per_wavelength` says what each means."""

# The fits of the APL-UW handbook, as polynomials in the grain size with the highest power first.
# Each applies from the size in its key up to, but not including, the second size there.
_SPEED_RATIO_FITS = {
    (-1, 1): (0.002709, -0.056452, 1.2778),
    (1, 5.3): (-0.0014881, 0.0213937, -0.1382798, 1.3425),
    (5.3, np.inf): (-0.0024324, 1.0019),
}
_DENSITY_FITS = {
    (-1, 1): (0.007797, -0.17057, 2.3139),
    (1, 5.3): (-0.0165406, 0.2290201, -1.1069031, 3.0455),
    (5.3, np.inf): (-0.0012973, 1.1565),
}
_ATTENUATION_FITS = {
    (-1, 0): (0.4556,),
    (0, 2.6): (0.0245, 0.4556),
    (2.6, 4.5): (0.1245, 0.1978),
    (4.5, 6): (0.20098, -2.5228, 8.0399),
    (6, 9.5): (0.0117, -0.2041, 0.9431),
    (9.5, np.inf): (0.0601,),
}


class PowerLaw(NamedTuple):
    """How an attenuation in the unit "m" varies with frequency.

    Attributes:
        exponent: The power of the frequency, up to the `transition`.
        reference: The frequency at which the file gives the attenuation.
        transition: The frequency above which the attenuation is linear in it.
    """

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

    def attenuation(self, frequency: Any) -> Any:
        """Return the attenuation within the layer, in dB per km."""
        detuning = 1 - (self.resonance / frequency) ** 2
        return self.strength / (detuning**2 + self.quality**-2)


def per_wavelength(
    value: Any, unit: str, speed: Any, frequency: Any, power_law: PowerLaw | None = None
) -> Any:
    """Convert an attenuation to dB per wavelength.

    Args:
        value: The attenuation in the file's unit.
        unit: "N" for nepers per metre, "F" for dB per metre and kHz, "M" for dB per metre, "m" for
            the same with a power law, "W" for dB per wavelength, "Q" for a quality factor, or "L"
            for a loss parameter.
        speed: The wave's speed, in metres per second.
        frequency: In hertz.
        power_law: The dependence on frequency, for the unit "m".
    """
    if unit == "m" and power_law is not None:
        exponent, reference, transition = power_law
        capped_frequency = frequency
        if transition < np.inf:
            # This is the minimum of the two, in a form that suits both NumPy and JAX.
            capped_frequency = (frequency + transition - abs(frequency - transition)) / 2
        value = value * (capped_frequency / reference) ** exponent * frequency / capped_frequency
    if unit == "Q":
        # A quality factor of 0 stands for no attenuation. The comparisons make that case 0/1,
        # without a `where` from either NumPy or JAX.
        return NEPER * np.pi * (value != 0) / (value + (value == 0))
    factors = {"W": 1, "L": 2 * np.pi * NEPER, "F": speed / 1000, "N": NEPER * speed / frequency}
    wavelength = speed / frequency
    return value * factors.get(unit, wavelength)


def thorp(kilohertz: Any) -> Any:
    """Return Thorp's absorption in dB per km, with the constant that Bellhop's manual adds."""
    square = kilohertz**2
    return 3.3e-3 + 0.11 * square / (1 + square) + 44 * square / (4100 + square) + 3e-4 * square


def francois_garrison(
    kilohertz: Any, celsius: float, salinity: float, ph: float, depth: float
) -> Any:
    """Return the absorption in dB per km, by Francois and Garrison's fit of 1982.

    It is the sum of two chemical relaxations, each A·fᵣ·f²/(fᵣ² + f²), and a term in f² for the
    viscosity of pure water. The salinity is in parts per thousand, and the depth in metres.
    """
    square = kilohertz**2
    kelvin = celsius + 273
    speed = 1412 + 3.21 * celsius + 1.19 * salinity + 0.0167 * depth

    def relaxation(amplitude: float, frequency: float) -> Any:
        return amplitude * frequency * square / (frequency**2 + square)

    boric_acid = relaxation(
        amplitude=8.86 / speed * 10 ** (0.78 * ph - 5),
        frequency=2.8 * np.sqrt(salinity / 35) * 10 ** (4 - 1245 / kelvin),
    )
    sulphate_pressure_factor = 1 - 1.37e-4 * depth + 6.2e-9 * depth**2
    magnesium_sulphate = relaxation(
        amplitude=21.44 * salinity / speed * (1 + 0.025 * celsius) * sulphate_pressure_factor,
        frequency=8.17 * 10 ** (8 - 1990 / kelvin) / (1 + 0.0018 * (salinity - 35)),
    )
    if celsius < 20:
        water_fit = (-1.5e-8, 9.11e-7, -2.59e-5, 4.937e-4)
    else:
        water_fit = (-6.5e-10, 1.45e-7, -1.146e-5, 3.964e-4)
    water_pressure_factor = 1 - 3.83e-5 * depth + 4.9e-10 * depth**2
    pure_water = np.polyval(water_fit, celsius) * water_pressure_factor
    return boric_acid + magnesium_sulphate + pure_water * square


def sediment(grain_size: float) -> tuple[float, float, float]:
    """Return a sediment's speed over the water's, its density, and its dB per metre and kHz.

    These are the fits of the APL-UW handbook of high-frequency ocean acoustic models (1994). They
    are valid for a `grain_size` in φ from −1 to 9. As in Bellhop, a size below −1 gets the fits for
    the finest grains.
    """

    def evaluate(fits: dict) -> float:
        finest_fit = list(fits.values())[-1]
        matches = (fit for (start, end), fit in fits.items() if start <= grain_size < end)
        return float(np.polyval(next(matches, finest_fit), grain_size))

    return evaluate(_SPEED_RATIO_FITS), evaluate(_DENSITY_FITS), evaluate(_ATTENUATION_FITS)
