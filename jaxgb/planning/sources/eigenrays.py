"""How the search for the rays through receivers is sized."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import scipy.spatial

from ...launch.point import SourceRays
from ...model.failures import PlanError
from ...model.job import Job
from ...numerics.packing import pad_to, rounded_count
from ...numerics.points import hull
from ...pipeline.eigenrays import FRONTS, Eigenrays
from ...rays import fronts
from ...rays.adaptive_steps import NO_GRAZING
from ...runtime.checks import as_leaf, real_dtype, warn
from .directions import Directions, even_fan
from .domain import Domain, survey_domain
from .pilots import ATTEMPTS_MARGIN, PilotFan, PilotPaths, shoot_fans
from .survey import take_offs

# A step's error in position, over the size of the domain.
_STEP_ERROR = 2e-7
# The frame only steers Newton's method and gives amplitudes, so its error counts this much.
_FRAME_SHARE = 1e-3
# A ray that its bounces have left with less of its amplitude is no longer followed.
_FAINT = 1e-4
# Rays in the fan, by dimension; and the most, in shallow water, whose depth two must not be apart.
_RAYS, _MOST_RAYS, _DEPTH_SHARE = {2: 128, 3: 2000}, 2**14, 0.5
# Sources times pilots that are shot at first; receivers that are counted for each, and in all.
_FANS, _RECEIVERS, _COUNTED = 128, 24, 400
# The margins on what the pilots needed, for the values of y between them.
_TIME_MARGIN, _ROOM_MARGIN, _WANTED_MARGIN, _SPARE = 1.3, 2, 1.25, 16
# Rays that are added where a fan parts need this share more tries. They give a receiver
# twice the guesses, and so many more distinct ones.
_PARTED_TRIES, _PARTED_GUESSES = 0.5, 2
# Two rays of an even fan are neighbours within this many steps.
_NEIGHBOURS = 1.1
# A gap between a head wave and its neighbour closes in about so many rounds. Each round also
# closes about so many plain gaps.
_DEEP_ROUNDS, _GAPS_A_ROUND = 12, 4


class _Pilot(NamedTuple):
    """One source's fan at one pilot."""

    source: int
    paths: PilotPaths
    sheet: fronts.Sheet


@np.errstate(all="ignore")
def _needs(sheet: fronts.Sheet, receivers: np.ndarray, step: float) -> tuple[int, int]:
    """The most guesses for a receiver, and the most distinct ones."""
    needs, (start, end) = [], sheet.chords()
    for x in receivers:
        found, cells = fronts.guesses(start, end, x[:, None, None])
        used = np.isfinite(cells)
        found = fronts.Guess(*(part[..., used] for part in found))
        needs.append((used.sum(), fronts.distinct(found, cells[used], step).sum()))
    room, wanted = np.max(needs, 0)
    return int(room), int(wanted)


def _wide_gaps(
    pilot: _Pilot, times: np.ndarray, box: np.ndarray, size: float, widest: float
) -> int:
    """How many neighbours are too far apart."""
    paths, (*_, vectors, step) = pilot.paths, pilot.sheet
    rows = paths.at(times, len(vectors)).rows(len(vectors))
    gone = (times[:, None] > paths.time[-1]) & (paths.strength[-1] < _FAINT)
    front = fronts.Front(rows.position, np.sqrt((rows.spread**2).sum((0, 1))), gone)
    pairs = (
        scipy.spatial.KDTree(vectors.T).query_pairs(_NEIGHBOURS * step[0], output_type="ndarray").T
    )
    one, other = (fronts.Front(*(part[..., k] for part in front)) for k in pairs)
    return int(np.count_nonzero(fronts.excess_gaps(one, other, step[pairs[0]], box, size, widest)))


def _require_wet(domain: Domain, receivers: np.ndarray) -> None:
    if domain.water is None:
        return
    gaps = np.max([domain.water.gaps(k, receivers.T).min(0) for k in range(len(domain.ys))], 0)
    if (dry := gaps < -1e-6 * domain.size).any():
        raise PlanError(
            f"Receiver {dry.argmax()}, at x = {receivers[dry][0].tolist()}, is outside the water, "
            "where no ray goes. Depth points down. Move it, or leave it out."
        )


def _rays(domain: Domain) -> SourceRays:
    error = max(_STEP_ERROR, 4 * np.finfo(real_dtype()).eps)
    rays = domain.rays(np.array([domain.speed / domain.size]), error, _FAINT)
    limits = rays.limits._replace(band=as_leaf(NO_GRAZING), frame_weight=as_leaf(_FRAME_SHARE))
    return dataclasses.replace(rays, limits=limits)


def _fans(domain: Domain, slack: float) -> tuple[list[Directions], float]:
    """Each source's, and the widest gap that may open between two of its rays."""
    n = domain.problem.dim
    widest, count = fronts.WIDEST_GAP * domain.size if n == 2 else np.inf, _RAYS[n] * slack
    if domain.water and domain.water.depth < np.inf:
        widest = min(widest, _DEPTH_SHARE * domain.water.depth)
        count = np.clip(2 * np.pi * _TIME_MARGIN * domain.size / widest, count, _MOST_RAYS)
    return [even_fan(source, n, int(count)) for source in domain.problem.waves], widest


def _by_source(pilot_fans: list[PilotFan], fans: list[Directions]) -> list[_Pilot]:
    found, owners = [], take_offs(fans).source
    for fan, (k, directions) in itertools.product(pilot_fans, enumerate(fans)):
        paths = PilotPaths(*(part[..., owners == k] for part in fan.paths))
        legs = np.cumsum(fan.bounces[:, owners == k], 0)
        sheet = fronts.Sheet(paths.state, paths.time, legs, directions.vectors, directions.step)
        found.append(_Pilot(k, paths, sheet))
    return found


def size_search(job: Job, ys: np.ndarray, slack: float) -> tuple[Eigenrays, int]:
    """The search, and a ray's most touches."""
    domain, receivers = survey_domain(job, ys), np.asarray(job.points)
    _require_wet(domain, receivers)
    rays = _rays(domain)
    fans, widest = _fans(domain, slack)
    order = np.r_[0, 1 + np.random.default_rng(0).permutation(len(ys) - 1)]
    chosen = order[: max(int(_FANS * slack**4) // len(fans), 2)]
    pilot_fans = shoot_fans(domain, rays, take_offs(fans), np.inf, chosen)
    pilots = _by_source(pilot_fans, fans)

    # What the receivers need. The furthest have the most rays and the latest, and come first.
    stride = max(len(receivers) * len(pilots) // _COUNTED, len(receivers) // _RECEIVERS, 1)
    needs = []
    for pilot in pilots:
        ways = np.linalg.norm(receivers - domain.positions[0, :, pilot.source], axis=1)
        some = receivers[np.argsort(-ways)[::stride]]
        needs.append(_needs(pilot.sheet, some, float(rays.max_step / rays.speed)))
    room, wanted = np.max(needs, 0).tolist()

    # Where the fan must be refined.
    times = (np.arange(FRONTS) + 1) / FRONTS * max(f.paths.time.max() for f in pilot_fans)
    gaps = max(_wide_gaps(pilot, times, hull(receivers), domain.size, widest) for pilot in pilots)
    if gaps and job.problem.dim == 3:
        warn(
            "Some rays part so fast that in 3D the fan may miss one between them, such as a head "
            "wave. Smooth the medium, or if it is layered, work in a vertical plane."
        )
    refines = job.problem.dim == 2 and bool(gaps or slack > 1)

    # Rays that part are those that need the most steps and guesses. A new plan compiles again, so
    # the sizes that are cheap grow by a power of the slack.
    tries = max(np.minimum(np.isfinite(f.paths.time).sum(0), f.attempts).max() for f in pilot_fans)
    tries *= ATTEMPTS_MARGIN * slack * (1 + _PARTED_TRIES * refines)
    room = rounded_count(int((_ROOM_MARGIN * room + _SPARE) * slack**2 * (1 + refines)))
    spare = int((_WANTED_MARGIN - 1) * wanted)
    wanted = int(max(wanted, 1) * slack**2 + (slack > 1) + _PARTED_GUESSES * refines + spare)
    width = max(len(fan.step) for fan in fans)
    search = Eigenrays(
        problem=job.problem,
        rays=rays,
        receivers=as_leaf(receivers.T),
        directions=as_leaf([pad_to(fan.vectors, (width,), last=True) for fan in fans]),
        cells=as_leaf([pad_to(fan.step, (width,), "constant") for fan in fans]),
        fronts=as_leaf(times),
        widest=as_leaf(widest),
        tries=rounded_count(int(tries) + _SPARE // 2),
        rounds=int((_DEEP_ROUNDS + gaps / _GAPS_A_ROUND) * slack**3) * refines,
        room=room,
        wanted=min(wanted, room),
    )
    return search, int(ATTEMPTS_MARGIN * max(f.touches.max() for f in pilot_fans)) + _SPARE
