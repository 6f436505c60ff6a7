"""Shoot the rays of a `Transport`, from its launch to what they carry at the output times.

`shoot` has three steps. `_begin` launches the rays, either even or adaptive steps advance them, and
`_carry` has the transport read their states.

An `Engine` runs stages, the functions marked `@stage`, inline or one by one on the host
(`runtime.engines`). `jets.detached` drops a value's derivatives in y.
"""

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
    """Return the rays that start from the `cells`, at the output times.

    Args:
        engine: The engine that runs the stages. With even steps it must be the inline one, since
            the host then compiles this whole function as one stage.
        transport: How the rays start, and what they carry.
        y: The uncertain inputs.
        cells: The cells of the lattice from which the rays start.
        steps: The output times, and the steps to them.
    """
    start, equations, rays, failure = engine.run(_begin, transport, y, cells, steps)
    if steps.step_error is None:
        state, turned, error = integrate(equations, rays, steps)
        at_times = RaysAtTimes(state, turned, error, rays.parameters.gauge)
    else:
        at_times = _step_adaptively(
            engine, transport, equations=equations, rays=rays, start=start, steps=steps
        )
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


def _step_adaptively(
    engine: Engine,
    transport: Transport,
    *,
    equations: Equations,
    rays: Rays,
    start: Start,
    steps: Schedule,
) -> RaysAtTimes:
    """Trace the rays with adaptive steps, and sample each of them at every output time."""
    parameters = rays.parameters
    max_attempts = int(steps.count)
    times = steps.times
    progress, trajectory = trace(engine, equations, rays, transport.limits(steps), max_attempts)

    # The samples are a flat list of all the pairs of a time and a ray.
    xp = namespace(parameters.speed)
    table_shape = len(times), len(parameters.speed)
    time_index, ray_index = xp.indices(table_shape, np.int32).reshape(2, -1)
    # Packets lie about a Fresnel length apart along a ray, which takes the time √(t/ω + 1/ω²). A
    # bounce is spread over that time.
    omega = start.speed * parameters.scale[0]
    blur = xp.sqrt(times.max() / jets.detached(omega) + jets.detached(omega) ** -2)[ray_index]
    max_touches = max_attempts if transport.reads_boundaries else 0
    traced = TracedRays.of(engine, equations, parameters, trajectory, max_touches=max_touches)
    samples = traced.sample(engine, ray_index, xp.asarray(times)[time_index], blur=blur)

    passage = samples.passage
    bounced = None
    if isinstance(passage, Passage):
        bounced = Bounced(
            echoes=tuple(passage.echo(image) for image in range(steps.images)),
            blur=blur,
            gain=passage.gain,
            grazing=passage.grazing(engine, equations.medium, omega),
            energy=passage.energy,
            parity=(1 - 2 * (passage.bounces() % 2)).astype(blur.dtype),
        )
    state, turned, has_reached, bounced = jax.tree.map(
        lambda values: values.reshape(*values.shape[:-1], *table_shape),
        (samples.state, samples.turned, samples.reached, bounced),
    )

    # A ray falls short of a time either because it has ended, or because it ran out of attempts.
    # In the second case 1 is added to its error, which fails the check of the steps.
    falls_short = ~has_reached & start.alive[None]
    is_out_of_attempts = falls_short.any(0) & ~progress.is_done
    return RaysAtTimes(
        state=state,
        turned=turned,
        error=jets.detached(progress.error) + is_out_of_attempts,
        gauge=parameters.gauge,
        has_ended=falls_short & progress.is_done[None],
        bounced=bounced,
    )
