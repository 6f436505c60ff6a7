"""Bellhop's own files of results: arrivals in the text `.arr`, and pressures in the binary `.shd`.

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

# The layout of a `.shd` file: a record's length is counted in words of this many bytes.
_WORD_BYTES = 4
# Bellhop's records have at least this many words, which is room for those of the header.
_MIN_RECORD_WORDS = 41
# The title is cut or padded to the length of Bellhop's.
_TITLE_BYTES = 80
# One arrival in a `.arr` file. `arr_text` lists the columns.
_ARRIVAL_FORMAT = "%.8e %.5f %.12g %.8e %.6f %.6f %d %d"
# The decimals of the phase in that format.
_PHASE_DECIMALS = 5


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
    """Return whether each range has one receiver depth, which Bellhop calls an irregular grid."""
    return np.ndim(env.receivers) == 2


def bellhop_scale(env: Environment, source: int) -> complex:
    """Return the factor that gives jaxgb's u the strength of Bellhop's wave.

    The product still has jaxgb's time factor. Far from a line source u is
    exp(i(kr + π/4))/√(8πkr), and Bellhop's wave is 4√π·exp(ikr)/√r.
    """
    problem = env.problems[source]
    if problem.geometry == "cylindrical":
        return 4 * np.pi
    speed = float(scalar(problem.speed, jnp.array(problem.waves[0].position), jnp.zeros(0)))
    wavenumber = 2 * np.pi * env.frequency / speed
    return 4 * np.sqrt(np.pi) * np.sqrt(8 * np.pi * wavenumber / 1j)


def arr_text(env: Environment, tables: Sequence[ArrivalTable]) -> str:
    """Return the text of a `.arr` file, from a table of arrivals for each source.

    A row holds A, the phase φ in degrees, the two parts of a complex delay τ, the two angles and
    the two counts of bounces. Its wave is A·exp(i(φ − ωτ)), so the water's absorption is in τ.
    """
    lines = ["'2D'", f"{env.frequency:.17g}"]
    for positions in _source_depths(env), env.depths, env.ranges:
        lines.append(" ".join([str(len(positions)), *(f"{x:.9g}" for x in positions)]))
    # Bellhop orders the receivers by depth first, and the tables by range first.
    depth_count = 1 if _is_paired(env) else len(env.depths)
    receiver_order = np.arange(len(env.ranges) * depth_count).reshape(-1, depth_count).T.ravel()
    for source, table in enumerate(tables):
        rows = _arrival_rows(env, source, table)
        is_arrival = np.isfinite(table.delay)
        max_arrivals = is_arrival.sum(1).max(initial=0)
        lines.append(str(max_arrivals))
        for receiver in receiver_order:
            receiver_rows = rows[receiver, is_arrival[receiver]].tolist()
            lines.append(str(len(receiver_rows)))
            lines += [_ARRIVAL_FORMAT % tuple(row) for row in receiver_rows]
    return "\n".join(lines) + "\n"


def _arrival_rows(
    env: Environment, source: int, table: ArrivalTable
) -> Float[np.ndarray, "receivers arrivals 8"]:
    amplitude = table.amplitude * bellhop_scale(env, source)
    # Rounded first, so that a phase just under zero does not become 360.
    phase = np.round(-np.degrees(np.angle(amplitude)), _PHASE_DECIMALS) % 360
    nepers = table.absorption * np.log(10) / 20
    # Subtracted from zero, since negation would print "-0" where there is no absorption.
    imaginary_delay = 0 - nepers / (2 * np.pi * env.frequency)
    columns = [
        abs(amplitude) * np.exp(nepers),
        phase,
        table.delay,
        imaginary_delay,
        table.take_off_angle,
        table.arrival_angle,
        table.surface_bounces,
        table.seabed_bounces,
    ]
    return np.stack(columns, -1)


def shd_bytes(env: Environment, fields: Sequence[Complex[np.ndarray, "ranges *depths"]]) -> bytes:
    """Return a `.shd` file, from each source's u, or in an incoherent run its intensity's root.

    The file is a sequence of records of one length: ten of header, then one for each source and
    depth. Positions are in single precision, which is the layout that arlpy reads.
    """
    source_depths = _source_depths(env)
    counts = len(source_depths), len(env.depths), len(env.ranges)
    # A complex pressure takes two words.
    record_words = max(_MIN_RECORD_WORDS, len(source_depths), len(env.depths), 2 * len(env.ranges))
    title = env.title.encode("ascii", "replace")[:_TITLE_BYTES].ljust(_TITLE_BYTES)
    zero = struct.pack("<f", 0)
    records = [
        struct.pack("<i", record_words) + title,
        b"irregular " if _is_paired(env) else b"rectilin  ",
        # One frequency, one bearing, and one position of the sources in each horizontal direction.
        struct.pack("<7if", 1, 1, 1, 1, *counts, env.frequency) + zero,
        struct.pack("<d", env.frequency),
        zero,  # The bearing.
        zero,  # The sources' x.
        zero,  # The sources' y.
    ]
    for positions in source_depths, env.depths, env.ranges:
        records.append(np.asarray(positions, "<f4").tobytes())

    for source, u in enumerate(fields):
        scale = bellhop_scale(env, source)
        # Bellhop's field of a point source has the opposite sign to its arrivals.
        sign = -1 if env.problems[source].geometry == "cylindrical" else 1
        pressure = sign * np.conj(u * (scale if env.run == "coherent" else abs(scale)))
        records += [row.astype("<c8").tobytes() for row in pressure.reshape(len(env.ranges), -1).T]
    return b"".join(record.ljust(_WORD_BYTES * record_words, b"\0") for record in records)
