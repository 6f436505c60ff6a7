"""Where in phase space each wave has energy at the pilots, on a coarse lattice.

A lattice of step h has its nodes at (i + ½)·h·w in position and (j + ½)·h/w in wave vector, for the
packets' width w. A node is a row of those 2n integers, followed by the sign of its one-way wave.
That is +1 for a wave that moves along its wave vector, and −1 for one that moves against it. The
lattice is symmetric in the wave vector, so that real data gives a real field.

`density_of` finds the coarse nodes that hold the energy, `refined` fills their cells with the nodes
of a finer lattice, and `wave_weights` lays out the transforms that weigh those at any y.

The pilots are the sample values of y from which array sizes are planned.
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
from .grid import MIN_LAUNCHED_RADIANS

# The energy density is smooth over a width, so this step finds its sums to about 1%.
COARSE_STEP = 1.2
# With fewer radians than this to a width, a packet spreads faster than frozen beams follow.
MIN_ACCURATE_RADIANS = 2.5
# A packet reaches this many widths, where its energy has fallen to 1e-7.
_PACKET_REACH = 4.0
# The sides of the patch of samples under a packet are multiples of this, so that similar widths
# share one compiled program.
_PATCH_MULTIPLE = 4
# The survey holds several arrays over all the coarse nodes at once, of about this size for each.
_BYTES_PER_NODE = 48


class Density(NamedTuple):
    """The coarse nodes that hold a wave's energy.

    Attributes:
        nodes: One row for each node.
        amplitudes: |a| of the windowed transform at each node, for each pilot.
        missed_fraction: The largest fraction of the energy that the nodes leave out at a pilot.
        low_frequency_fraction: The largest fraction that lies below `MIN_ACCURATE_RADIANS`.
    """

    nodes: Int[np.ndarray, "nodes row"]
    amplitudes: Float[np.ndarray, "pilots nodes"]
    missed_fraction: float
    low_frequency_fraction: float


def _transform_at(
    samples: Samples,
    positions: Int[np.ndarray, "positions n"],
    *,
    first_vectors: Int[np.ndarray, "positions n"],
    block_shape: Int[np.ndarray, " n"],
    step: float,
    width: float,
) -> tuple[WindowedTransform, np.ndarray]:
    """Return the windowed transform at some nodes of a lattice, and its offsets.

    Args:
        samples: The grid of the wave's data.
        positions: The nodes' indices in position.
        first_vectors: At each position, the indices of the first wave vector of its block.
        block_shape: How many wave vectors each block has on each axis.
        step: The lattice's step h.
        width: The packets' width w.
    """
    spacing = samples.spacing.astype(float)
    centres = (positions + 0.5) * step * width - samples.origin
    wave_vectors = (first_vectors + 0.5) * step / width - samples.carrier
    samples_across = 2 * _PACKET_REACH * width / spacing
    patch = _PATCH_MULTIPLE * np.ceil(samples_across / _PATCH_MULTIPLE).astype(int)
    return windowed_transform(
        centres,
        wave_vectors,
        block_shape,
        step=step / width,
        width=width,
        patch=patch,
        grid=(samples.shape, spacing),
    )


def _nodes_in(box: Float[np.ndarray, "n 2"]) -> Int[np.ndarray, "*shape n"]:
    """Return the grid of indices i for which i + ½ lies in the box, which is measured in steps."""
    return mesh(
        [np.arange(np.ceil(low - 0.5), np.floor(high - 0.5) + 1).astype(int) for low, high in box]
    )


def _candidate_nodes(
    samples: Samples, content: Content, width: float
) -> tuple[Int[np.ndarray, "positions n"], Int[np.ndarray, "*shape n"]]:
    """Return the coarse positions, and the grid of wave vectors, whose packets reach the data."""
    margin = _PACKET_REACH * np.array([-1, 1])
    positions = _nodes_in((content.box / width + margin) / COARSE_STEP)
    nyquist = samples.carrier[:, None] + np.outer(np.pi / samples.spacing, [-1, 1])
    # The band is the range of the data's wave vectors on each axis.
    band = np.clip(content.band * width + margin, nyquist[:, :1] * width, nyquist[:, 1:] * width)
    return positions.reshape(-1, len(samples.shape)), _nodes_in(band / COARSE_STEP)


def _energy_threshold(energy_fractions: np.ndarray, tail: float) -> np.ndarray | float:
    """Return the smallest fraction of the energy that a node must hold to be kept."""
    # Nodes below this bound cannot add up to the tail, and are too many to sort.
    ascending = np.sort(energy_fractions[energy_fractions > tail / energy_fractions.size])
    if not len(ascending):
        return 1
    return ascending[np.searchsorted(ascending.cumsum(), tail).clip(max=len(ascending) - 1)]


def density_of(
    samples: Samples, content: Content, ys: np.ndarray, *, width: float, tail: float
) -> Density:
    """Return the fewest nodes that leave out the fraction `tail` of the energy at every pilot."""
    dim = len(samples.shape)
    positions, vector_grid = _candidate_nodes(samples, content, width)
    vectors = vector_grid.reshape(-1, dim)
    count = len(positions) * len(vectors) * len(samples.signs)
    require_memory(
        _BYTES_PER_NODE * count, f"A survey of {count:,} packets", "Use a larger eps.", host=True
    )
    transform, _ = _transform_at(
        samples,
        positions,
        first_vectors=np.broadcast_to(vectors[0], positions.shape),
        block_shape=np.array(vector_grid.shape[:-1]),
        step=COARSE_STEP,
        width=width,
    )
    radians_per_width = np.linalg.norm(vectors + 0.5, axis=1) * COARSE_STEP

    kept_indices = []
    kept_amplitudes = []
    missed_fraction = 0.0
    low_frequency_fraction = 0.0
    energy_program = None
    for y in as_leaf(ys):
        arrays, flags = Program("Compiling the data", Samples.__call__, (samples,), (y,), WARM)(y)
        failure = Failure(int(flags))
        if failure:
            raise PlanError.at(failure, y)
        if energy_program is None:
            energy_program = Program(
                "Compiling the data", packet_energy, (transform,), (arrays[0],), WARM
            )
        # This has the shape (signs, positions, vectors).
        energy = np.array(energy_program.map([(array,) for array in arrays]), float)
        total_energy = np.sum(abs(arrays) ** 2, dtype=float) * samples.spacing.prod() or 1.0
        fractions = energy * (_node_energy(dim, COARSE_STEP, width) / total_energy)
        too_low = fractions[..., radians_per_width < MIN_ACCURATE_RADIANS].sum()
        low_frequency_fraction = max(low_frequency_fraction, too_low)

        is_kept = fractions >= _energy_threshold(fractions, tail)
        is_kept &= radians_per_width >= MIN_LAUNCHED_RADIANS
        # What the nodes cannot see, such as the waves that a cut edge sheds, is missed too.
        unseen = max(1 - fractions.sum(), 0) if arrays.any() else 0
        missed_fraction = max(missed_fraction, fractions[~is_kept].sum() + unseen)
        kept_indices.append(np.flatnonzero(is_kept))
        kept_amplitudes.append(np.sqrt(energy[is_kept]))

    # A node stays if any pilot needs it. Its amplitude is zero at the other pilots.
    all_indices = np.unique(np.concatenate(kept_indices))
    amplitudes = np.zeros((len(ys), len(all_indices)))
    for row, indices, values in zip(amplitudes, kept_indices, kept_amplitudes, strict=True):
        row[np.searchsorted(all_indices, indices)] = values
    shape = (len(samples.signs), len(positions), len(vectors))
    sign, position, vector = np.unravel_index(all_indices, shape)
    nodes = np.column_stack([positions[position], vectors[vector], np.array(samples.signs)[sign]])
    return Density(nodes, amplitudes, missed_fraction, low_frequency_fraction)


def _node_energy(dim: int, step: float, width: float) -> float:
    """Return the factor that takes the sum of |a|² over a lattice of this step to ∫|v|² dx."""
    return (step**2 / (2 * np.pi) * np.sqrt(4 * np.pi) * width) ** dim


def refined(nodes: Int[np.ndarray, "nodes row"], step: float) -> Int[np.ndarray, "finer row"]:
    """Return the nodes of the lattice of this step that lie in the cells of these coarse ones."""
    for axis in range(nodes.shape[1] - 1):
        # The coarse cell i holds the fine nodes j with i·H ≤ (j + ½)·h < (i + 1)·H.
        first = np.ceil(nodes[:, axis] * COARSE_STEP / step - 0.5).astype(int)
        end = np.ceil((nodes[:, axis] + 1) * COARSE_STEP / step - 0.5).astype(int)
        counts = end - first
        first_rows = counts.cumsum() - counts
        nodes = np.repeat(nodes, counts, 0)
        nodes[:, axis] = np.arange(len(nodes)) + np.repeat(first - first_rows, counts)
    return nodes


def wave_weights(
    samples: Samples,
    nodes: Int[np.ndarray, "packets row"],
    *,
    step: float,
    width: float,
    missed_fraction: float,
) -> WaveWeights:
    """Return what computes the weights of the packets at these nodes, at any y.

    Each sign has one transform, which gives a block of wave vectors at each position. A packet
    picks its weight from those blocks, laid end to end.

    Args:
        samples: The grid of the wave's data.
        nodes: The packets' nodes.
        step: The step h of their lattice.
        width: The packets' width w.
        missed_fraction: The fraction of the wave's energy that the packets may miss at any y.
    """
    dim = len(samples.shape)
    transforms = []
    picks = np.zeros(len(nodes), np.int32)
    angles = np.zeros(len(nodes))
    first_pick = 0
    for sign in samples.signs:
        has_sign = nodes[:, -1] == sign
        if not has_sign.any():
            transforms.append(None)
            continue
        packet_positions = nodes[has_sign, :dim]
        packet_vectors = nodes[has_sign, dim:-1]
        positions, position_index = np.unique(packet_positions, axis=0, return_inverse=True)
        first_vectors = np.full(positions.shape, np.iinfo(int).max)
        np.minimum.at(first_vectors, position_index, packet_vectors)
        index_in_block = packet_vectors - first_vectors[position_index]
        block_shape = index_in_block.max(0) + 1
        transform, offsets = _transform_at(
            samples,
            positions,
            first_vectors=first_vectors,
            block_shape=block_shape,
            step=step,
            width=width,
        )
        picks[has_sign] = first_pick + np.ravel_multi_index(
            (position_index, *index_in_block.T), (len(positions), *block_shape)
        )
        # Restore the phase of the carrier, which the samples leave out, and that of the offsets,
        # which the transform does.
        carrier_angle = ((packet_positions + 0.5) * step * width - samples.origin) @ samples.carrier
        offset_angle = (index_in_block * offsets[position_index]).sum(1) * step / width
        angles[has_sign] = carrier_angle - offset_angle
        transforms.append(transform)
        first_pick += len(positions) * block_shape.prod()
    phases = np.exp(1j * angles).astype(complex_dtype())
    node_energy = as_leaf(_node_energy(dim, step, width))
    min_fraction = as_leaf(1 - missed_fraction)
    return WaveWeights(samples, tuple(transforms), picks, phases, node_energy, min_fraction)
