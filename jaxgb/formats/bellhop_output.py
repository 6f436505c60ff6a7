"""Bellhop's own files of results: `.arr` in text, and the binary `.shd`.

Bellhop's pressure has the time factor exp(+iωt), and is 1 at one metre from a point source.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from ..model.problem import scalar
from .environment import Environment

# A record of a `.shd` file has at least this many words of four bytes.
_MIN_WORDS = 41
_TITLE_BYTES = 80


class ArrivalTable(NamedTuple):
    """One source's arrivals, padded with NaN. The receivers are in order of range, then depth."""

    amplitude: Complex[np.ndarray, "receivers arrivals"]
    absorption: Float[np.ndarray, "receivers arrivals"]
    delay: Float[np.ndarray, "receivers arrivals"]
    take_off_angle: Float[np.ndarray, "receivers arrivals"]
    arrival_angle: Float[np.ndarray, "receivers arrivals"]
    surface_bounces: Float[np.ndarray, "receivers arrivals"]
    seabed_bounces: Float[np.ndarray, "receivers arrivals"]


def _source_depths(env: Environment) -> np.ndarray:
    return np.array([problem.waves[0].position[1] for problem in env.problems])


def _is_paired(env: Environment) -> bool:
    return np.ndim(env.receivers) == 2


def bellhop_scale(env: Environment, source: int) -> complex:
    """What turns jaxgb's u into a wave of Bellhop's strength, still with jaxgb's time factor.

    Far from a line source u is exp(i(kr + π/4))/√(8πkr), and Bellhop's wave is 4√π·exp(ikr)/√r.
    """
    problem = env.problems[source]
    if problem.geometry == "cylindrical":
        return 4 * np.pi
    speed = float(scalar(problem.speed, jnp.array(problem.waves[0].position), jnp.zeros(0)))
    wavenumber = 2 * np.pi * env.frequency / speed
    return 4 * np.sqrt(np.pi) * np.sqrt(8 * np.pi * wavenumber / 1j)


def arr_text(env: Environment, tables: Sequence[ArrivalTable]) -> str:
    """A row holds A, the phase φ in degrees, the two parts of a complex delay τ, the two angles and
    the two counts of bounces. Its wave is A·exp(i(φ − ωτ)), so the water's absorption is in τ.
    """
    lines = ["'2D'", f"{env.frequency:.17g}"]
    for places in _source_depths(env), env.depths, env.ranges:
        lines.append(" ".join([str(len(places)), *(f"{x:.9g}" for x in places)]))
    depths = 1 if _is_paired(env) else len(env.depths)
    by_depth = np.arange(len(env.ranges) * depths).reshape(-1, depths).T.ravel()
    for source, table in enumerate(tables):
        amplitude, is_used = table.amplitude * bellhop_scale(env, source), np.isfinite(table.delay)
        # Rounded first, so that a phase just under zero does not become 360.
        phase = np.round(-np.degrees(np.angle(amplitude)), 5) % 360
        nepers = table.absorption * np.log(10) / 20
        delay = table.delay, 0 - nepers / (2 * np.pi * env.frequency)
        rows = np.stack([abs(amplitude) * np.exp(nepers), phase, *delay, *table[3:]], -1)
        lines.append(str(is_used.sum(1).max(initial=0)))
        for receiver in by_depth:
            own = rows[receiver, is_used[receiver]].tolist()
            lines.append(str(len(own)))
            lines += ["%.8e %.5f %.12g %.8e %.6f %.6f %d %d" % tuple(row) for row in own]  # noqa: UP031
    return "\n".join(lines) + "\n"


def shd_bytes(env: Environment, fields: Sequence[Complex[np.ndarray, "ranges *depths"]]) -> bytes:
    """From each source's u, or for an incoherent run the root of its intensity.

    The file is a row of records of one length: ten of header, then one for each source and depth.
    Places are in single precision, which is the layout that arlpy reads.
    """
    sources, ranges, depths = _source_depths(env), env.ranges, env.depths
    words = max(_MIN_WORDS, len(sources), len(depths), 2 * len(ranges))
    title = env.title.encode("ascii", "replace")[:_TITLE_BYTES].ljust(_TITLE_BYTES)
    records = [
        struct.pack("<i", words) + title,
        b"irregular " if _is_paired(env) else b"rectilin  ",
        # One frequency, one bearing, and one place of the sources in each horizontal direction.
        struct.pack("<7if", 1, 1, 1, 1, len(sources), len(depths), len(ranges), env.frequency)
        + struct.pack("<f", 0),
        struct.pack("<d", env.frequency),
        *[struct.pack("<f", 0)] * 3,
        *(np.asarray(places, "<f4").tobytes() for places in (sources, depths, ranges)),
    ]
    for source, u in enumerate(fields):
        scale = bellhop_scale(env, source)
        # Bellhop's field of a point source has the opposite sign to its arrivals.
        sign = -1 if env.problems[source].geometry == "cylindrical" else 1
        pressure = sign * np.conj(u * (scale if env.run == "coherent" else abs(scale)))
        records += [row.astype("<c8").tobytes() for row in pressure.reshape(len(ranges), -1).T]
    return b"".join(record.ljust(4 * words, b"\0") for record in records)
