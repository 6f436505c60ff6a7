"""Point sources at one y, and the `Scene` that holds them and their medium."""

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
    """`speed` is the medium's at each source. Without the last axis, this is one source."""

    position: Float[AnyArray, "n *sources"]
    strength: Complex[AnyArray, "*sources"]
    speed: Float[AnyArray, "*sources"]

    def take(self, index: Any) -> "Sources":
        return jax.tree.map(lambda values: values[..., index], self)


class Scene(NamedTuple):
    """`failure` says whether the sources and the materials make sense."""

    medium: Medium
    sources: Sources
    failure: Int[AnyArray, ""]

    def receiver_failure(self, receivers: Float[AnyArray, "n receivers"]) -> Int[AnyArray, ""]:
        """Whether the receivers keep off the sources, where the field is infinite."""
        positions = jets.detached(self.sources.position)
        distances = abs(receivers[..., None] - positions[:, None]).max(0)
        return Failure.PLACE.unless(distances > _rounding(positions))


def _rounding(positions: Float[AnyArray, "n sources"]) -> AnyArray:
    return EDGE_ROUNDINGS * namespace(positions).finfo(positions.dtype).eps * abs(positions).max()


def positions(problem: ProblemSnapshot, y: Float[Array, " N"]) -> Float[Array, "n sources"]:
    return jnp.stack([source.position(y) for source in problem.waves], 1)


def strengths(problem: ProblemSnapshot, y: Float[Array, " N"]) -> Complex[Array, " sources"]:
    return jnp.concatenate([source.strength(y).astype(complex) for source in problem.waves])


@stage("Compiling the sources", COLD)
def scene_at(problem: ProblemSnapshot, y: Float[Array, " N"]) -> Scene:
    medium, x = medium_at(problem, y), positions(problem, y)
    sources = Sources(x, strengths(problem, y), medium.speeds(x))
    failure = Failure.PLACE.unless(jnp.isfinite(x).all() & ~(problem.cylindrical & x[0].any()))
    failure |= Failure.SPEED.unless((sources.speed > 0) & jnp.isfinite(sources.speed))
    failure |= Failure.MATERIAL.unless(jnp.isfinite(sources.strength))
    for boundary in jax.lax.stop_gradient(medium).boundaries:
        failure |= Failure.PLACE.unless(boundary.plane(x).gap >= -_rounding(x))
    return Scene(medium, sources, failure | material_failures(problem, y))


def scene_on_host(problem: ProblemSnapshot, y: Float[np.ndarray, " N"]) -> Scene:
    return on_host(lambda engine: engine.run(scene_at, problem, y))


Patterns = tuple[Snapshot | None, ...]


def patterns_of(problem: ProblemSnapshot) -> Patterns:
    """Each source's, or none at all if every source radiates evenly."""
    patterns = tuple(source.pattern for source in problem.waves)
    return patterns if any(patterns) else ()


def pattern_at(
    patterns: Patterns, source: Any, directions: Float[Array, "n rays"]
) -> Complex[Array, " rays"]:
    """The weight that the source of a traced index gives to each direction."""

    def weights_of(pattern: Snapshot | None) -> Any:
        if pattern is None:
            return lambda e: jnp.ones(e.shape[1], complex)
        return jax.vmap(lambda e: pattern(e).reshape(()).astype(complex), 1)

    return jax.lax.switch(source, list(map(weights_of, patterns or [None])), directions)
