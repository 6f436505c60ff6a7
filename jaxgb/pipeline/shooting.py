"""The rays of a `Transport`, from its launch to what they carry at the wanted times."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..beams.frames import Bounced, Bundle, RaysAtTimes
from ..beams.transport import Fan, Transport
from ..launch.lattice import Cells
from ..launch.start import Start
from ..numerics.matrices import namespace
from ..rays.adaptive_steps import trace
from ..rays.echoes import Passage
from ..rays.equations import Equations, Rays
from ..rays.even_steps import Schedule, integrate
from ..rays.sampling import TracedRays
from ..runtime import jets
from ..runtime.engines import Engine, stage
from ..scene.medium import material_failures


def shoot(engine: Engine, transport: Transport, y: Any, cells: Cells, steps: Schedule) -> Fan:
    """Even steps take the inline engine alone, since the host compiles all of this as one stage."""
    start, equations, rays, failure = engine.run(_begin, transport, y, cells, steps)
    if steps.step_error is None:
        at_times = RaysAtTimes(*integrate(equations, rays, steps), rays.parameters.gauge)
    else:
        at_times = _adaptively(engine, transport, equations, rays, start, steps)
    bundle, carried = engine.run(_carry, transport, y, equations.medium, start, cells, at_times)
    return Fan(start, bundle, carried, failure)


@stage("Compiling the rays")
def _begin(transport: Transport, y: Array, cells: Cells, steps: Schedule) -> tuple:
    start, failure = transport.launch(y, cells)
    equations, rays = transport.begin(y, transport.medium(y), start, cells, steps)
    return start, equations, rays, failure | material_failures(transport.launch.problem, y)


@stage("Compiling the rays")
def _carry(transport: Transport, *arguments: Any) -> tuple[Bundle, Any]:
    return transport.carry(*arguments)


def _adaptively(
    engine: Engine,
    transport: Transport,
    equations: Equations,
    rays: Rays,
    start: Start,
    steps: Schedule,
) -> RaysAtTimes:
    parameters, attempts, times = rays.parameters, int(steps.count), steps.times
    progress, trajectory = trace(engine, equations, rays, transport.limits(steps), attempts)
    xp, shape = namespace(parameters.speed), (len(times), len(parameters.speed))
    slot, ray = xp.indices(shape, np.int32).reshape(2, -1)
    # Packets lie about a Fresnel length apart along a ray, which takes this long.
    omega = start.speed * parameters.scale[0]
    blur = xp.sqrt(times.max() / jets.detached(omega) + jets.detached(omega) ** -2)[ray]
    max_touches = attempts * transport.reads_boundaries
    traced = TracedRays.of(engine, equations, parameters, trajectory, max_touches=max_touches)
    samples = traced.sample(engine, ray, xp.asarray(times)[slot], blur=blur)
    bounced = None
    if isinstance(passage := samples.passage, Passage):
        bounced = Bounced(
            echoes=tuple(map(passage.echo, range(steps.images))),
            blur=blur,
            gain=passage.gain,
            grazing=passage.grazing(engine, equations.medium, omega),
            energy=passage.energy,
            parity=(1 - 2 * (passage.bounces() % 2)).astype(blur.dtype),
        )
    state, turned, reached, bounced = jax.tree.map(
        lambda values: values.reshape(*values.shape[:-1], *shape),
        (samples.state, samples.turned, samples.reached, bounced),
    )
    is_short = ~reached & start.alive[None]
    # A ray that has run out of attempts gets an error that fails the check.
    error = jets.detached(progress.error) + (is_short.any(0) & ~progress.is_done)
    has_ended = is_short & progress.is_done[None]
    return RaysAtTimes(state, turned, error, parameters.gauge, has_ended, bounced)
