"""Where in phase space each wave has energy at the pilots, on a coarse lattice.

A lattice of step h has its nodes at (i + ½)·h·w in position and (j + ½)·h/w in wave vector, for the
packets' width w. A node is a row of those 2n integers. The lattice is symmetric in the wave vector,
so that real data gives a real field.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...launch.packet_data import Samples
from ...launch.packet_weights import WaveWeights, packet_energy
from ...model.failures import Failure, PlanError
from ...numerics.points import mesh
from ...numerics.windowed import WindowedTransform, windowed_transform
from ...runtime.checks import as_leaf, complex_dtype
from ...runtime.memory import require_memory
from ...runtime.programs import WARM, Program
from ..content import Content
from .grid import LOWEST

# The energy density is smooth over a width, so this step finds its sums to about 1%.
COARSE_STEP = 1.2
# A packet reaches this many widths, where its energy has fallen to 1e-7.
REACH = 4.0
# With fewer radians than this to a width, a packet spreads faster than frozen beams follow.
LOW = 2.5


class Density(NamedTuple):
    """The coarse nodes that hold a wave's energy, with each one's sign as a last column.

    Attributes:
        amplitudes: |a| of the windowed transform, for each pilot.
        missed, low: The largest shares of the energy that the nodes leave out, and that is of too
            low a frequency.
    """

    nodes: Int[np.ndarray, "nodes row"]
    amplitudes: Float[np.ndarray, "pilots nodes"]
    missed: float
    low: float


def transform_at(
    samples: Samples, places: np.ndarray, first: np.ndarray, block: np.ndarray, h: float, w: float
) -> tuple[WindowedTransform, np.ndarray]:
    """At the positions `places`, for `block` wave vectors from `first`, as a lattice's nodes."""
    spacing = samples.spacing.astype(float)
    positions, vectors = (places + 0.5) * h * w - samples.origin, (first + 0.5) * h / w
    patch = 4 * np.ceil(2 * REACH * w / spacing / 4).astype(int)
    grid = samples.shape, spacing
    return windowed_transform(positions, vectors - samples.carrier, block, h / w, w, patch, grid)


def _indices(ranges: np.ndarray) -> list[np.ndarray]:
    """The nodes in each interval, which is in steps."""
    return [
        np.arange(np.ceil(low - 0.5), np.floor(high - 0.5) + 1).astype(int) for low, high in ranges
    ]


def density_of(
    samples: Samples, content: Content, ys: np.ndarray, width: float, tail: float
) -> Density:
    """The fewest nodes that leave out the share `tail` of the energy at every pilot."""
    n, h, reach = len(samples.shape), COARSE_STEP, REACH * np.array([-1, 1])
    places = mesh(_indices((content.box / width + reach) / h)).reshape(-1, n)
    nyquist = samples.carrier[:, None] + np.outer(np.pi / samples.spacing, [-1, 1])
    band = np.clip(content.band * width + reach, nyquist[:, :1] * width, nyquist[:, 1:] * width)
    vectors = mesh(_indices(band / h))
    size = len(places) * vectors[..., 0].size * len(samples.signs)
    require_memory(48 * size, f"A survey of {size:,} packets", "Use a larger eps.", host=True)
    first = np.broadcast_to(vectors.reshape(-1, n)[0], places.shape)
    transform, _ = transform_at(samples, places, first, np.array(vectors.shape[:-1]), h, width)
    vectors, found, missed, low, program = vectors.reshape(-1, n), [], 0.0, 0.0, None
    radians = np.linalg.norm(vectors + 0.5, axis=1) * h
    for y in as_leaf(ys):
        arrays, flags = Program("Compiling the data", Samples.__call__, (samples,), (y,), WARM)(y)
        if failure := Failure(int(flags)):
            raise PlanError.at(failure, y)
        program = program or Program(
            "Compiling the data", packet_energy, (transform,), (arrays[0],), WARM
        )
        energy = np.array(program.map([(array,) for array in arrays]), float)
        whole = np.sum(abs(arrays) ** 2, dtype=float) * samples.spacing.prod() or 1.0
        shares = energy * (node_energy(n, h, width) / whole)
        low = max(low, shares[..., radians < LOW].sum())
        # What the nodes cannot see, such as the waves that a cut edge sheds, is missed too.
        unseen = max(1 - shares.sum(), 0) if arrays.any() else 0
        ranked = np.sort(shares[shares > tail / shares.size])
        least = (
            ranked[np.searchsorted(ranked.cumsum(), tail).clip(max=len(ranked) - 1)]
            if len(ranked)
            else 1
        )
        kept = (shares >= least) & (radians >= LOWEST)
        missed = max(missed, shares[~kept].sum() + unseen)
        found.append((np.flatnonzero(kept), np.sqrt(energy[kept])))
    flat = np.unique(np.concatenate([where for where, _ in found]))
    amplitudes = np.zeros((len(ys), len(flat)))
    for row, (where, values) in zip(amplitudes, found, strict=True):
        row[np.searchsorted(flat, where)] = values
    sign, place, vector = np.unravel_index(flat, (len(samples.signs), len(places), len(vectors)))
    nodes = np.column_stack([places[place], vectors[vector], np.array(samples.signs)[sign]])
    return Density(nodes, amplitudes, missed, low)


def node_energy(n: int, h: float, width: float) -> float:
    """∫|v|² dx is this times the sum of |a|² over a lattice of step h."""
    return (h**2 / (2 * np.pi) * np.sqrt(4 * np.pi) * width) ** n


def refined(nodes: Int[np.ndarray, "nodes row"], h: float) -> Int[np.ndarray, "finer row"]:
    """The nodes of the lattice of step h that lie in the cells of these coarse ones."""
    for axis in range(nodes.shape[1] - 1):
        first, end = (
            np.ceil((nodes[:, axis] + k) * COARSE_STEP / h - 0.5).astype(int) for k in (0, 1)
        )
        counts = end - first
        nodes = np.repeat(nodes, counts, 0)
        nodes[:, axis] = np.arange(len(nodes)) + np.repeat(first - counts.cumsum() + counts, counts)
    return nodes


def wave_weights(
    samples: Samples, nodes: Int[np.ndarray, "packets row"], h: float, width: float, missed: float
) -> WaveWeights:
    """For the packets at these nodes, which may miss that share of the wave's energy."""
    n, transforms, start = len(samples.shape), [], 0
    picks, angles = np.zeros(len(nodes), np.int32), np.zeros(len(nodes))
    for sign in samples.signs:
        if not (own := nodes[:, -1] == sign).any():
            transforms.append(None)
            continue
        places, place = np.unique(nodes[own, :n], axis=0, return_inverse=True)
        vectors, first = nodes[own, n:-1], np.full(places.shape, np.iinfo(int).max)
        np.minimum.at(first, place, vectors)
        steps = vectors - first[place]
        block = steps.max(0) + 1
        transform, offsets = transform_at(samples, places, first, block, h, width)
        picks[own] = start + np.ravel_multi_index((place, *steps.T), (len(places), *block))
        # The phase that the transform leaves out, and the carrier that the samples do.
        carried = ((nodes[own, :n] + 0.5) * h * width - samples.origin) @ samples.carrier
        angles[own] = carried - (steps * offsets[place]).sum(1) * h / width
        transforms.append(transform)
        start += len(places) * block.prod()
    phases = np.exp(1j * angles).astype(complex_dtype())
    scalars = map(as_leaf, (node_energy(n, h, width), 1 - missed))
    return WaveWeights(samples, tuple(transforms), picks, phases, *scalars)
