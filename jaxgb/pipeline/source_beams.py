"""One source's Gaussians: those of its lattice and their images, wherever they reach a region."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Bool, Int

from ..beams.images import Images, Original, with_images
from ..beams.near_field import FieldPoints, NearField
from ..beams.sources import SourceGaussians, form_gaussians
from ..launch.point import Layout
from ..model.failures import Failure
from ..numerics.loops import first_true
from ..numerics.matrices import AnyArray, modulus, namespace, total
from ..rays.echoes import FreePassage, Passage, joined_passages
from ..runtime import jets
from ..runtime.engines import Engine, concatenated, take, take_from_table
from ..runtime.pytrees import Module
from ..scene.geometry import FAR_FIELD_PHASE
from ..scene.medium import Medium
from ..scene.sources import Patterns, Scene, Sources
from .source_rays import SourceLattice, SourceSamples

# XLA keeps about this many bytes for each coordinate of an image,
_IMAGE_BYTES = 60
# and this many for each coordinate of a Gaussian that is formed.
_GAUSSIAN_BYTES = 180


class FormedBeams(NamedTuple):
    """The `gaussians` of the `source` of this `index`, and the `passage` of each one's ray."""

    index: Int[AnyArray, ""]
    source: Sources
    gaussians: SourceGaussians
    passage: Passage | FreePassage


class SourceBeams(Module):
    """How Gaussians are formed on a lattice.

    Attributes:
        images: How many each Gaussian has in a row, from each boundary.
        capacity: The most, images included, that may reach a region.
        has_near_field: Whether a region is near a source. That costs a compilation.
    """

    lattice: SourceLattice
    patterns: Patterns
    images: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    coherent: bool = eqx.field(static=True)
    has_offsets: bool = eqx.field(static=True)
    has_near_field: bool = eqx.field(static=True)

    def memory(self, boundaries: int) -> float:
        """Bytes in float64, for one source."""
        images, n = self.lattice.size * (1 + self.images * boundaries), len(self.lattice.rays.hull)
        return self.lattice.memory + n * (_IMAGE_BYTES * images + _GAUSSIAN_BYTES * self.capacity)

    def form(self, engine: Engine, scene: Scene, layout: Layout) -> tuple[FormedBeams, AnyArray]:
        """Launch and step one source's rays, and make Gaussians of them. Also the failures."""
        lattice, index = self.lattice, layout.take_off.source[0]
        source = scene.sources.take(index)
        form_part = functools.partial(self._form_part, engine, scene.medium)
        parts, failure = lattice.sample(engine, scene, layout, form_part)
        gaussians, passages, counts = zip(*parts, strict=True)
        failure |= Failure.CAPACITY.unless(total(counts) <= self.capacity)
        if not self.has_near_field:
            position, _, speed = jets.detached(source)
            phases = lattice.regions.distances(position) * lattice.model.omegas[0] / speed
            failure |= Failure.REACH.unless(phases >= FAR_FIELD_PHASE)
        return FormedBeams(
            index, source, concatenated(gaussians), joined_passages(passages)
        ), failure

    def _form_part(
        self, engine: Engine, medium: Medium, samples: SourceSamples
    ) -> tuple[SourceGaussians, Passage | FreePassage, Int[AnyArray, ""]]:
        """The Gaussians of these points and of their images that reach a region, and how many."""
        images, size = self._images(engine, medium, samples), len(samples.height)
        height = samples.height[None] * modulus(jets.detached(images.gain))
        reaches = self._reaches_a_region(jets.detached(samples), jets.detached(images), height)
        chosen, count = first_true(reaches.ravel(), self.capacity)
        image, point = chosen // size, chosen % size
        is_used = namespace(chosen).arange(len(chosen)) < count
        items = (
            take(samples.points, point),
            take_from_table(images, image, point),
            take_from_table(height, image, point) * is_used,
        )
        # Only the attenuation is read here.
        lossy = dataclasses.replace(medium, boundaries=())
        shared = self.lattice.model, self.coherent, lossy, samples.source.speed
        return engine.map(form_gaussians, shared, items), samples.passage.take(point), count

    def _images(self, engine: Engine, medium: Medium, samples: SourceSamples) -> Images:
        points, passage, n = samples.points, samples.passage, len(self.lattice.rays.hull)
        xp, directions = namespace(samples.blur), [points.state[n : 2 * n], samples.gradient]
        vectors = jax.tree.map(lambda *rows: xp.stack(rows), *jets.alike(directions))
        echoes = list(map(passage.echo, range(self.images))) if isinstance(passage, Passage) else []
        original = Original(points.state[:n], points.speed, samples.blur)
        return with_images(engine, medium, original, vectors, passage.gain, echoes)

    def _reaches_a_region(
        self, samples: SourceSamples, images: Images, height: AnyArray
    ) -> Bool[AnyArray, "images points"]:
        """Whether a Gaussian is above the cut-off both in a region, and in the water."""
        xp, model = namespace(height), self.lattice.model
        beta = xp.broadcast_to(model.narrowness(samples.points)[:, None], images.position.shape)
        to_region = self.lattice.regions.least_squared_gap(images.position, beta)
        # The plane through the water's edge, with the normal v, is |v|⁴/(v·β⁻¹·v) away.
        beyond = total(images.beyond**2)
        to_water = beyond**2 / xp.where(beyond > 0, total(images.beyond**2 / beta), 1)
        offset = samples.points.squared_offset / model.offset_variance(samples.source.speed)
        decay = model.omegas[0] * (xp.maximum(to_region, to_water) + offset[None]) / 2
        return height * xp.exp(-decay) > xp.exp(self.lattice.cutoff)

    def at_frequency(
        self, engine: Engine, medium: Medium, beams: FormedBeams, omega: Any
    ) -> SourceGaussians:
        """With the factor for the rays that graze a boundary, which depends on the frequency."""
        if not self.coherent:
            return beams.gaussians
        grazing = beams.passage.grazing(engine, medium, omega)
        return beams.gaussians._replace(weight=beams.gaussians.weight * grazing)

    def correct_near_field(
        self, engine: Engine, medium: Medium, beams: FormedBeams, points: FieldPoints, sums: Any
    ) -> Any:
        """The `sums` on the `points`, in any shape, made right near the source."""
        if not self.has_near_field:
            return sums
        near = NearField(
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
        corrected = near.correct(engine, points, jax.tree.map(lambda a: a.ravel(), sums))
        return jax.tree.map(lambda a: a.reshape(sums.shape), corrected)
