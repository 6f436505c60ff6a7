"""The width of frozen beams from phase space, and the plan of their sum.

A plan fixes its array sizes from the pilots, a few sample values of y.
"""

import numpy as np

from ...beams.packets import PacketTransport
from ...launch.packets import PacketLaunch
from ...model.job import Job
from ...numerics.matrices import squared_modulus
from ...pipeline.field import BeamSum
from ...runtime.checks import as_leaf
from ..content import Content, content_of
from ..water import require_data_in_water
from .estimate import warn_of_error
from .sizing import PilotPackets, plan_packets, shoot_packets

# The packets' width, over √(distance/k). Narrower ones spread too far in angle, and wider ones feel
# too much of the medium. On random media the error is smallest, and flat, from 0.7 to 1.
_FRESNEL_FRACTION = 0.85
# At early times that width tends to zero. A packet still needs this many radians to a width.
_MIN_RADIANS_PER_WIDTH = 5
# The pilots are traced again if a width below this fraction of the first is stretched less. A
# smaller change is not worth that cost.
_RETRACE_FRACTION = 0.7


def plan_phase_space(job: Job, ys: np.ndarray, safety_factor: float, tol: float) -> BeamSum:
    """Return the plan of a sum of packets that is accurate to `tol` at the pilots `ys`."""
    require_data_in_water(job, ys)
    contents = _nonzero_contents(job, ys, tol)
    _, _, peaks, energies, wavenumbers, speeds = zip(*contents.values(), strict=True)
    wavenumber = np.average(wavenumbers, weights=energies)
    speed = np.average(speeds, weights=energies)
    # The packets carry u/c.
    launch = PacketLaunch(job.problem, tol, as_leaf(np.max(peaks) / speed))

    def shoot(width: float) -> tuple[PacketTransport, PilotPackets]:
        transport = PacketTransport(
            launch, eps=as_leaf(1), width=as_leaf(width), widening=as_leaf(1)
        )
        return transport, shoot_packets(job, ys, safety_factor, transport, contents)

    # A later plan of this job keeps the first one's width, so that it solves the same model.
    if "packet_width" in job.choices:
        transport, pilots = shoot(job.choices["packet_width"])
    else:
        min_width = _MIN_RADIANS_PER_WIDTH / wavenumber
        fresnel_width = _FRESNEL_FRACTION * np.sqrt(speed * job.last_time / wavenumber)
        transport, pilots = shoot(max(fresnel_width, min_width))
        # In a waveguide, or among many lenses, packets stop spreading long before the last time.
        balanced_width = max(transport.balanced_width(pilots.rays.fans), min_width)
        if balanced_width < _RETRACE_FRACTION * transport.width:
            transport, pilots = shoot(balanced_width)
        job.choices["packet_width"] = float(transport.width)

    plan, radians = plan_packets(job, safety_factor, pilots, contents)
    # The error is estimated at the centre of the inputs, and where the flow stretches packets most.
    stretches = [
        np.sum(squared_modulus(fan.start.amplitude) * abs(fan.carried[0]))
        for fan in pilots.rays.fans
    ]
    warn_of_error(job, plan, np.unique(ys[[0, np.argmax(stretches)]], axis=0), radians)
    return plan


def _nonzero_contents(job: Job, ys: np.ndarray, tol: float) -> dict[int, Content]:
    """Return the content of each wave that is not zero, by the wave's index."""
    contents = {}
    for k in range(len(job.problem.waves)):
        content = content_of(job, k, ys, tol)
        if content is not None:
            contents[k] = content
    if not contents:
        raise ValueError(
            "The waves' data is zero everywhere, so no beam can be placed. Check each wave's "
            "amplitude or values, and its support."
        )
    return contents
