"""Form one source's Gaussians: those of its lattice and their images, where they reach a region.

A region is a box round a window or round the receivers. `SourceBeams.form` takes the points of the
lattice from `source_rays`, mirrors them in the boundaries, and makes Gaussians of those that are
above the cut-off in some region. They are valid at every frequency. A plan that sums them calls
`at_frequency` before the sum, and `correct_near_field` after it.

A source's lattice is the points on its rays that each carry one Gaussian (`source_rays`). An
`Engine` runs stages, the functions marked `@stage`, inline or one by one on the host
(`runtime.engines`). `jets.detached` drops a value's derivatives in y.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Bool, Float, Int

from ..beams.images import Images, Original, with_images
from ..beams.near_field import FieldPoints, NearField
from ..beams.sources import SourceGaussians, form_gaussians
from ..launch.point import Layout
from ..model.failures import Failure
from ..numerics.loops import first_true
from ..numerics.matrices import AnyArray, modulus, namespace, total
from ..rays.echoes import FreePassage, Passage, joined_passages
from ..runtime import jets
from ..runtime.engines import Engine
from ..runtime.indexing import concatenated, take, take_from_table
from ..runtime.pytrees import Module
from ..scene.geometry import FAR_FIELD_PHASE
from ..scene.medium import Medium
from ..scene.sources import Patterns, Scene, Sources
from .source_rays import SourceLattice, SourceSamples

# XLA keeps about this many bytes for each coordinate of an image.
_IMAGE_BYTES = 60
# It keeps about this many for each coordinate of a Gaussian that is formed.
_GAUSSIAN_BYTES = 180


class FormedBeams(NamedTuple):
    """One source's Gaussians at one y.

    Attributes:
        index: The source's index in the problem.
        source: Its position, strength and speed.
        gaussians: The Gaussians that reach a region, images included.
        passage: What each Gaussian's ray has met at the boundaries.
    """

    index: Int[AnyArray, ""]
    source: Sources
    gaussians: SourceGaussians
    passage: Passage | FreePassage


class SourceBeams(Module):
    """How Gaussians are formed on a lattice.

    Attributes:
        lattice: The rays of all the sources, and the points on them.
        patterns: The sources' beam patterns, for the near field.
        images: The number of images in each Gaussian's chain from each boundary.
        capacity: The maximum number of Gaussians, images included, that may reach a region.
        coherent: Whether the Gaussians add up to u/c, or else to the intensity.
        has_offsets: Whether rays also start to the side of the source.
        has_near_field: Whether a region is near a source. That costs a compilation.
    """

    lattice: SourceLattice
    patterns: Patterns
    images: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    coherent: bool = eqx.field(static=True)
    has_offsets: bool = eqx.field(static=True)
    has_near_field: bool = eqx.field(static=True)

    def memory(self, boundary_count: int) -> float:
        """Return the bytes that one source needs in float64."""
        dim = len(self.lattice.rays.hull)
        image_count = self.lattice.size * (1 + self.images * boundary_count)
        bytes_per_axis = _IMAGE_BYTES * image_count + _GAUSSIAN_BYTES * self.capacity
        return self.lattice.memory + dim * bytes_per_axis

    def form(self, engine: Engine, scene: Scene, layout: Layout) -> tuple[FormedBeams, AnyArray]:
        """Trace the rays of one source's `layout`, and return their Gaussians and the failures."""
        lattice = self.lattice
        index = layout.take_off.source[0]
        source = scene.sources.take(index)
        form_part = functools.partial(self._form_part, engine, scene.medium)
        parts, failure = lattice.sample(engine, scene, layout, form_part)
        gaussians, passages, counts = zip(*parts, strict=True)
        failure |= Failure.CAPACITY.unless(total(counts) <= self.capacity)
        if not self.has_near_field:
            # Without the correction, every region must be in the far field at the lowest frequency.
            fixed_source = jets.detached(source)
            distances = lattice.regions.distances(fixed_source.position)
            phases = distances * lattice.model.omegas[0] / fixed_source.speed
            failure |= Failure.REACH.unless(phases >= FAR_FIELD_PHASE)
        beams = FormedBeams(index, source, concatenated(gaussians), joined_passages(passages))
        return beams, failure

    def _form_part(
        self, engine: Engine, medium: Medium, samples: SourceSamples
    ) -> tuple[SourceGaussians, Passage | FreePassage, Int[AnyArray, ""]]:
        """Form the Gaussians of those points and images that reach a region.

        Returns:
            The Gaussians, which may be padded; the passage of each one's ray; and how many reach a
            region, which may be more than the capacity.
        """
        images = self._images(engine, medium, samples)
        # A height is a relative amplitude. Below exp(`cutoff`), a Gaussian is left out.
        height = samples.height[None] * modulus(jets.detached(images.gain))
        reaches = self._reaches_a_region(jets.detached(samples), jets.detached(images), height)

        chosen, count = first_true(reaches.ravel(), self.capacity)
        point_count = len(samples.height)
        image_index = chosen // point_count
        point_index = chosen % point_count
        is_used = namespace(chosen).arange(len(chosen)) < count
        items = (
            take(samples.points, point_index),
            take_from_table(images, image_index, point_index),
            # The padding gets a height of zero.
            take_from_table(height, image_index, point_index) * is_used,
        )
        # The stage reads only the attenuation, so the boundaries need not be part of its program.
        unbounded_medium = dataclasses.replace(medium, boundaries=())
        shared = (self.lattice.model, self.coherent, unbounded_medium, samples.source.speed)
        gaussians = engine.map(form_gaussians, shared, items)
        return gaussians, samples.passage.take(point_index), count

    def _images(self, engine: Engine, medium: Medium, samples: SourceSamples) -> Images:
        """Return the points and their images, with the heading and ∇c mirrored alike."""
        # `blur` is the time over which a bounce is spread.
        xp = namespace(samples.blur)
        dim = len(self.lattice.rays.hull)
        points = samples.points
        passage = samples.passage
        heading = points.state[dim : 2 * dim]
        vectors = jax.tree.map(
            lambda *rows: xp.stack(rows), *jets.alike([heading, samples.gradient])
        )
        # An echo is the earlier bounce that gives an image its amplitude.
        echoes = []
        if isinstance(passage, Passage):
            echoes = [passage.echo(bounces_back) for bounces_back in range(self.images)]
        original = Original(position=points.state[:dim], speed=points.speed, blur=samples.blur)
        return with_images(
            engine, medium, original, vectors=vectors, gain=passage.gain, echoes=echoes
        )

    def _reaches_a_region(
        self, samples: SourceSamples, images: Images, height: Float[AnyArray, "images points"]
    ) -> Bool[AnyArray, "images points"]:
        """Return whether each Gaussian is above the cut-off both in a region and in the water.

        At the displacement d it has fallen by exp(−ω·d·βd/2), so the gaps below are values of d·βd.
        The lowest frequency reaches furthest.
        """
        xp = namespace(height)
        model = self.lattice.model
        beta = xp.broadcast_to(model.narrowness(samples.points)[:, None], images.position.shape)
        gap_to_region = self.lattice.regions.min_squared_gap(images.position, beta)
        # With v the vector from the water's edge to the image, the gap to the plane through that
        # edge and normal to v is |v|⁴/(v·β⁻¹·v).
        squared_distance = total(images.beyond**2)
        gap_to_water = squared_distance**2 / xp.where(
            squared_distance > 0, total(images.beyond**2 / beta), 1
        )
        # A ray that starts to the side of the source has a Gaussian weight in its offset too.
        offset_gap = samples.points.squared_offset / model.offset_variance(samples.source.speed)
        decay = model.omegas[0] * (xp.maximum(gap_to_region, gap_to_water) + offset_gap[None]) / 2
        return height * xp.exp(-decay) > xp.exp(self.lattice.cutoff)

    def at_frequency(
        self, engine: Engine, medium: Medium, beams: FormedBeams, omega: Any
    ) -> SourceGaussians:
        """Return the Gaussians, with the factor that grazing a boundary gives them at `omega`."""
        if not self.coherent:
            return beams.gaussians
        grazing = beams.passage.grazing(engine, medium, omega)
        return beams.gaussians._replace(weight=beams.gaussians.weight * grazing)

    def correct_near_field(
        self, engine: Engine, medium: Medium, beams: FormedBeams, points: FieldPoints, sums: Any
    ) -> Any:
        """Return the `sums`, corrected at those points that are near the source.

        Args:
            engine: What runs the correction.
            medium: The medium at this y.
            beams: The Gaussians that were summed.
            points: The position and the frequency of each sum, in the order of the flat `sums`.
            sums: The sums, in any shape. The result has the same.
        """
        if not self.has_near_field:
            return sums
        near_field = NearField(
            geometry=self.lattice.model.geometry,
            medium=medium,
            patterns=self.patterns,
            index=beams.index,
            origin=beams.source.position,
            source_speed=beams.source.speed,
            loss_frequencies=self.lattice.model.loss_frequencies,
            coherent=self.coherent,
            has_offsets=self.has_offsets,
        )
        # On the host the sums may be a jet, which is a pytree of arrays.
        flat_sums = jax.tree.map(lambda array: array.ravel(), sums)
        corrected = near_field.correct(engine, points, flat_sums)
        return jax.tree.map(lambda array: array.reshape(sums.shape), corrected)
