"""The width of frozen beams from phase space, and the plan of their sum."""

import numpy as np

from ...beams.packets import PacketTransport
from ...launch.packets import PacketLaunch
from ...model.job import Job
from ...numerics.matrices import square
from ...pipeline.field import BeamSum
from ...runtime.checks import as_leaf
from ..content import content_of
from ..water import require_wet_data
from .estimate import warn_of_error
from .sizing import PilotPackets, plan_packets, shoot_packets

# The packets' width, over √(distance/k). Narrower ones spread too far in angle, and wider ones feel
# too much of the medium. On random media the error is least, and flat, from 0.7 to 1.
_FRESNEL_SHARE = 0.85
# At early times that tends to zero. A packet still needs this many radians to a width.
_LEAST_RADIANS = 5
# The pilots are shot again if a width below this share of the first is stretched less.
_REDONE = 0.7


def plan_phase_space(job: Job, ys: np.ndarray, slack: float, tol: float) -> BeamSum:
    require_wet_data(job, ys)
    found = {k: content_of(job, k, ys, tol) for k in range(len(job.problem.waves))}
    if not (contents := {k: content for k, content in found.items() if content}):
        raise ValueError("The waves' data is zero everywhere, so no beam can be placed. Check it.")
    _, _, peaks, energies, *means = map(np.array, zip(*contents.values(), strict=True))
    wavenumber, speed = (np.average(part, weights=energies) for part in means)
    launch = PacketLaunch(job.problem, tol, as_leaf(peaks.max() / speed))

    def shoot(width: float) -> tuple[PacketTransport, PilotPackets]:
        transport = PacketTransport(launch, *map(as_leaf, (1, width, 1)))
        return transport, shoot_packets(job, ys, slack, transport, contents)

    if "packet_width" in job.choices:
        transport, pilots = shoot(job.choices["packet_width"])
    else:
        least = _LEAST_RADIANS / wavenumber
        fresnel = _FRESNEL_SHARE * np.sqrt(speed * job.last_time / wavenumber)
        transport, pilots = shoot(max(fresnel, least))
        # In a waveguide, or among many lenses, packets stop spreading long before the last time.
        balanced = max(transport.balanced_width(pilots.rays.fans), least)
        if balanced < _REDONE * transport.width:
            transport, pilots = shoot(balanced)
        job.choices["packet_width"] = float(transport.width)
    stretch = [np.sum(square(f.start.amplitude) * abs(f.carried[0])) for f in pilots.rays.fans]
    plan, radians = plan_packets(job, slack, pilots, contents)
    # At the centre of the inputs, and where the flow stretches the packets most.
    warn_of_error(job, plan, np.unique(ys[[0, np.argmax(stretch)]], axis=0), radians)
    return plan
