"""Point sources at one y, and the `Scene` that holds them and their medium.

An `Engine` runs stages, the functions marked `@stage`, inline or one by one on the host
(`runtime.engines`).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..model.failures import Failure
from ..model.problem import ProblemSnapshot
from ..numerics.matrices import AnyArray, namespace
from ..runtime import jets
from ..runtime.engines import on_host, stage
from ..runtime.programs import COLD
from ..runtime.tracing import Snapshot
from .medium import EDGE_ROUNDINGS, Medium, material_failures, medium_at


class Sources(NamedTuple):
    """The sources at one y, along the arrays' last axis. Without that axis, this is one source.

    Attributes:
        position: Where each source is.
        strength: The complex factor of each source's field.
        speed: The medium's speed at each source.
    """

    position: Float[AnyArray, "n *sources"]
    strength: Complex[AnyArray, "*sources"]
    speed: Float[AnyArray, "*sources"]

    def take(self, index: Any) -> "Sources":
        """Return the source, or the sources, that `index` selects."""
        return jax.tree.map(lambda values: values[..., index], self)


class Scene(NamedTuple):
    """Everything that the rays of sources need of a problem at one y.

    Attributes:
        medium: The speed, the attenuation and the boundaries.
        sources: All the sources.
        failure: `Failure` flags, which are 0 if the sources and the materials are valid.
    """

    medium: Medium
    sources: Sources
    failure: Int[AnyArray, ""]

    def receiver_failure(self, receivers: Float[AnyArray, "n receivers"]) -> Int[AnyArray, ""]:
        """Return `Failure.PLACE` if a receiver is on a source, where u is infinite, or else 0."""
        positions = jets.detached(self.sources.position)
        distances = abs(receivers[..., None] - positions[:, None]).max(0)
        return Failure.PLACE.unless(distances > _position_tolerance(positions))


def _position_tolerance(positions: Float[AnyArray, "n sources"]) -> AnyArray:
    """Return the distance within which two positions differ only by rounding."""
    return EDGE_ROUNDINGS * namespace(positions).finfo(positions.dtype).eps * abs(positions).max()


def positions(problem: ProblemSnapshot, y: Float[Array, " N"]) -> Float[Array, "n sources"]:
    """Return the position of each source at the inputs y."""
    return jnp.stack([source.position(y) for source in problem.waves], 1)


def strengths(problem: ProblemSnapshot, y: Float[Array, " N"]) -> Complex[Array, " sources"]:
    """Return the complex strength of each source at the inputs y."""
    return jnp.concatenate([source.strength(y).astype(complex) for source in problem.waves])


@stage("Compiling the sources", COLD)
def scene_at(problem: ProblemSnapshot, y: Float[Array, " N"]) -> Scene:
    """Return the problem's medium and sources at the inputs y, and check that they are valid."""
    medium = medium_at(problem, y)
    x = positions(problem, y)
    sources = Sources(position=x, strength=strengths(problem, y), speed=medium.speeds(x))

    is_finite = jnp.isfinite(x).all()
    # In cylindrical geometry, every source must be at range 0.
    is_off_axis = problem.cylindrical & x[0].any()
    failure = Failure.PLACE.unless(is_finite & ~is_off_axis)
    failure |= Failure.SPEED.unless((sources.speed > 0) & jnp.isfinite(sources.speed))
    failure |= Failure.MATERIAL.unless(jnp.isfinite(sources.strength))
    for boundary in jax.lax.stop_gradient(medium).boundaries:
        is_in_water = boundary.plane(x).gap >= -_position_tolerance(x)
        failure |= Failure.PLACE.unless(is_in_water)
    return Scene(medium, sources, failure | material_failures(problem, y))


def scene_on_host(problem: ProblemSnapshot, y: Float[np.ndarray, " N"]) -> Scene:
    """Return `scene_at` for a known y, as NumPy arrays."""
    return on_host(lambda engine: engine.run(scene_at, problem, y))


Patterns = tuple[Snapshot | None, ...]


def patterns_of(problem: ProblemSnapshot) -> Patterns:
    """Return each source's pattern, or an empty tuple if every source radiates evenly."""
    patterns = tuple(source.pattern for source in problem.waves)
    return patterns if any(patterns) else ()


def pattern_at(
    patterns: Patterns, source: Any, directions: Float[Array, "n rays"]
) -> Complex[Array, " rays"]:
    """Return the weight that one source gives to each direction. Its index may be traced."""

    def branch_for(pattern: Snapshot | None) -> Any:
        if pattern is None:
            return lambda directions: jnp.ones(directions.shape[1], complex)
        return jax.vmap(lambda direction: pattern(direction).reshape(()).astype(complex), in_axes=1)

    # `switch` clamps its index, so without patterns the one even branch is taken for every source.
    branches = [branch_for(pattern) for pattern in patterns or [None]]
    return jax.lax.switch(source, branches, directions)
