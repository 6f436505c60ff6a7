"""The rays that join a source to receivers: guessed from a fan, and aimed by Newton's method."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..launch.point import SourceRays, TakeOff
from ..model.failures import Failure
from ..model.problem import ProblemSnapshot
from ..numerics.loops import first_true, last_at_most, map_in_batches
from ..numerics.matrices import AnyArray, apply, dot
from ..rays.adaptive_steps import Trajectory
from ..rays.equations import Equations, RayParameters, rows_of
from ..rays.fronts import Front, Guess, Sheet, distinct, excess_gaps, guesses, paraxial, turned_by
from ..rays.sampling import RaySamples, sample_rays
from ..runtime.engines import INLINE
from ..runtime.pytrees import Module
from ..scene.sources import scene_at
from .traces import receivers_at_once

# A round of refinement cuts so many gaps, each with so many new rays.
_GAPS, _CUTS = 8, 8
ROUND = _GAPS * _CUTS
# Times at which neighbours are compared.
FRONTS = 24
# Newton's method stops at a miss of the first share of the scene, which its last step squares. A
# ray that stays within the second has an error in time of its cube, and counts as found.
_CLOSE, _FOUND, _MOST_STEPS = 3e-4, 1e-3, 12
# Between walls a ray is followed this far past its guess, to find a bounce by the receiver.
_FURTHER = 1.03
# A gap of more cells than this is one that the source's pattern leaves dark.
_DARK_CELLS = 1.5


class Launched(NamedTuple):
    equations: Equations
    parameters: RayParameters


class Aimed(NamedTuple):
    """The rays for each receiver. `later` is the guess of the first that there was no room for."""

    rays: Guess
    found: Bool[Array, "receivers wanted"]
    later: Float[Array, " receivers"]


class Eigenrays(Module):
    """The search, for a fan of `directions` and `cells` whose first axis is that of the sources.

    Attributes:
        fronts: The times at which it is compared with itself.
        widest: The widest gap that it may have.
        rounds: Of refinement, at most. They are for two dimensions.
        room: For a receiver's guesses, of which the `wanted` earliest distinct ones are aimed.
    """

    problem: ProblemSnapshot
    rays: SourceRays
    receivers: Float[AnyArray, "n receivers"]
    directions: Float[AnyArray, "sources n rays"]
    cells: Float[AnyArray, "sources rays"]
    fronts: Float[AnyArray, " times"]
    widest: Float[AnyArray, ""]
    tries: int = eqx.field(static=True)
    rounds: int = eqx.field(static=True)
    room: int = eqx.field(static=True)
    wanted: int = eqx.field(static=True)

    @property
    def memory(self) -> float:
        """Bytes in float64, for one source."""
        n, receivers = self.receivers.shape
        rays = self.cells.shape[1] + ROUND * self.rounds + receivers * self.wanted
        at_once = min(receivers_at_once(), receivers)
        return 15 * (4 * n * n + at_once) * self.tries * rays + 16 * at_once * self.room**2

    def follow(
        self, y: Array, source: Array, direction: Array, until: Any
    ) -> tuple[Launched, Trajectory, Array]:
        take_off = TakeOff(
            jnp.broadcast_to(source, direction.shape[1:]), direction, 0 * direction[1:]
        )
        scene = scene_at(self.problem, y)
        equations, rays = self.rays.launch(INLINE, scene, take_off, until)
        trajectory, failure = self.rays.follow(INLINE, equations, rays, self.tries)
        return Launched(equations, rays.parameters), trajectory, failure

    def _sheet(
        self, y: Array, source: Array, direction: Array, cell: Array
    ) -> tuple[Sheet, Front, Array]:
        _, knots, failure = self.follow(y, source, direction, jnp.where(cell > 0, np.inf, 0))
        state, n = knots.state, len(direction)
        legs = 0 * knots.time if knots.touch is None else jnp.cumsum(knots.touch.bounces, 0, float)
        times, ray = jnp.broadcast_arrays(self.fronts[:, None], np.arange(len(cell))[None])
        order = jax.lax.cummin(knots.time, reverse=True)
        first = last_at_most(order, ray, times)
        second = jnp.minimum(first + 1, len(order) - 1)
        span = order[second, ray] - order[first, ray]
        share = jnp.where(span > 0, (times - order[first, ray]) / span, 0)[None]
        rows = rows_of((1 - share) * state[:, first, ray] + share * state[:, second, ray], n)
        gone = (times > order[-1:]) & (knots.strength[-1:] < self.rays.limits.min_amplitude)
        front = Front(rows.position, abs(rows.spread[0, 0]), gone)
        return Sheet(state, knots.time, legs, direction, cell), front, failure

    def _fan(self, y: Array, source: Array) -> tuple[Sheet, Int[Array, ""]]:
        cell = jnp.asarray(self.cells)[source]
        sheet, front, failure = self._sheet(y, source, jnp.asarray(self.directions)[source], cell)
        if len(sheet.direction) == 3:
            return sheet, failure
        box = jnp.stack([self.receivers.min(1), self.receivers.max(1)], 1)

        def compare(sheet: Sheet, front: Front) -> tuple[Array, Array, Array, Array]:
            """The rays' order by angle, those angles, the gaps after them, and their excess."""
            angles = jnp.where(sheet.cell > 0, jnp.arctan2(*sheet.direction[::-1]), np.inf)
            order, count = jnp.argsort(angles), jnp.sum(sheet.cell > 0)
            following = order[(jnp.arange(len(order)) + 1) % count]
            gaps = jnp.remainder(angles[following] - angles[order], 2 * np.pi)
            gaps = jnp.where(gaps < _DARK_CELLS * cell.max(), gaps, 0)
            one, other = (jax.tree.map(lambda a, k=k: a[..., k], front) for k in (order, following))
            return (
                order,
                angles[order],
                gaps,
                excess_gaps(one, other, gaps, box, self.rays.size, self.widest),
            )

        def refine(carry: tuple) -> tuple:
            sheet, front, failure, (_, angles, gaps, excess), done = carry
            worst = jnp.argsort(-excess)[:_GAPS]
            shares = np.arange(1, _CUTS + 1)[None] / (_CUTS + 1)
            used = jnp.repeat(excess[worst] > 0, _CUTS)
            new = jnp.where(used, (angles[worst, None] + gaps[worst, None] * shares).ravel(), 0)
            *more, bad = self._sheet(y, source, jnp.stack([jnp.cos(new), jnp.sin(new)]), 1.0 * used)
            place = len(cell) + ROUND * done
            sheet, front = jax.tree.map(
                lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, place, -1),
                [sheet, front],
                more,
            )
            return sheet, front, failure | bad, compare(sheet, front), done + 1

        def spare(a: Array) -> Array:
            return jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, ROUND * self.rounds)])

        sheet, front = jax.tree.map(spare, (sheet, front))
        carry = sheet, front, failure, compare(sheet, front), 0

        def too_coarse(carry: tuple) -> Array:
            *_, (_, _, _, excess), done = carry
            return excess.any() & (done < self.rounds)

        if self.rounds:
            carry = jax.lax.while_loop(too_coarse, refine, carry)
        sheet, _, failure, (order, _, gaps, excess), _ = carry
        # The first ray's gap before it is the last one's after it, which is no wider than a cell.
        before = jnp.concatenate([cell.max()[None], gaps[:-1]])
        cells = jnp.zeros_like(gaps).at[order].set(jnp.maximum(gaps, before))
        sheet = sheet._replace(cell=jnp.where(sheet.cell > 0, cells, 0))
        return sheet, failure | Failure.LATTICE.unless(excess == 0)

    def _guess(self, sheet: Sheet, x: Float[Array, " n"]) -> tuple[Guess, Array, Array, Array]:
        """The `wanted` earliest guesses, which are real, the next one's time, and the count."""
        start, end = sheet.chords()
        cells = guesses(start, end, x[:, None, None])[1]
        chosen, count = first_true(jnp.isfinite(cells).ravel(), self.room)
        start, end = sheet.chords(*jnp.divmod(chosen, cells.shape[1]))
        found, cells = guesses(start, end, x[:, None])
        cells = jnp.where(jnp.arange(self.room) < count, cells, np.inf)
        times = jnp.where(
            distinct(found, cells, self.rays.max_step / self.rays.speed), found.time, np.inf
        )
        order = jnp.argsort(times)
        found = jax.tree.map(lambda a: a[..., order[: self.wanted]], found)
        times = jnp.append(times[order], np.inf)
        return found, jnp.isfinite(times[: self.wanted]), times[self.wanted], count

    def reach(
        self, y: Array, source: Array, rays: Guess, *, touches: int = 0
    ) -> tuple[RaySamples, Launched, Trajectory, Array]:
        """Each ray at its time, on the leg after its bounces."""
        walls = self.problem.boundaries
        until = jax.lax.stop_gradient(rays.time) * (_FURTHER if walls else 1)
        launched, knots, failure = self.follow(y, source, rays.direction, until)
        ray, legs = jnp.arange(len(until), dtype=np.int32), rays.legs.astype(np.int32)
        blur = jnp.finfo(until.dtype).tiny ** 0.25 + 0 * until
        found = sample_rays(
            INLINE, *launched, knots, ray, rays.time, blur=blur, max_touches=touches, leg=legs
        )
        return found, launched, knots, failure

    def aim(self, y: Float[Array, " N"], source: Int[Array, ""]) -> tuple[Aimed, Int[Array, ""]]:
        """It has no derivative. One that is not `found` is a harmless stand-in, of no length."""
        sheet, failure = self._fan(y, source)
        first, real, later, counts = map_in_batches(
            lambda x: self._guess(sheet, x), self.receivers.T, receivers_at_once()
        )
        first = first._replace(direction=first.direction.swapaxes(0, 1))
        first = jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1), first)
        x, n = jnp.repeat(self.receivers, self.wanted, 1), len(self.receivers)

        def only(rays: Guess, used: Array) -> Guess:
            idle = Guess(jnp.asarray(self.directions)[source, :, :1], 0.0, 0.0, 0.0)
            return jax.tree.map(
                lambda a, b: jnp.where(jnp.broadcast_to(used, a.shape), a, b), rays, idle
            )

        def newton(carry: tuple) -> tuple:
            rays, miss, failure, count = carry
            moves = jnp.isfinite(miss) & (miss > _CLOSE)
            found, _, _, bad = self.reach(y, source, only(rays, moves))
            rows = rows_of(found.state, n)
            d, speed = x - rows.position, found.speed
            aside = apply(rows.normals, d) * (1 - 2 * (rays.legs % 2))[None]
            angles, delay = paraxial(rows.spread, rows.tilt, aside)
            # The root is within a cell or two, and a longer step would find another.
            share = jnp.minimum(rays.cell / jnp.sqrt(dot(angles, angles)), 1)
            time = rays.time + dot(rows.heading, d) / speed + share**2 * delay
            moved = rays._replace(
                direction=turned_by(rays.direction, share[None] * angles), time=time
            )
            new = jnp.sqrt(dot(d, d)) / self.rays.size
            new = jnp.where(found.reached & (time > 0) & jnp.isfinite(angles).all(0), new, np.inf)
            rays = jax.tree.map(
                lambda a, b: jnp.where(jnp.broadcast_to(moves, a.shape), a, b), moved, rays
            )
            return rays, jnp.where(moves, new, miss), failure | bad, count + 1

        def goes_on(carry: tuple) -> Array:
            _, miss, _, count = carry
            return (jnp.isfinite(miss) & (miss > _CLOSE)).any() & (count < _MOST_STEPS)

        miss = jnp.where(real.ravel(), 1.0, np.inf)
        rays, miss, failure, _ = jax.lax.while_loop(goes_on, newton, (first, miss, failure, 0))
        rays = jax.tree.map(
            lambda a: a.reshape(*a.shape[:-1], *real.shape), only(rays, miss <= _FOUND)
        )
        aimed = Aimed(rays, (miss <= _FOUND).reshape(real.shape), later)
        return aimed, failure | Failure.CAPACITY.unless(counts <= self.room)
