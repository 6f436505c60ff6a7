"""The top and the bottom of an `.env` file, as a `Surface` and a `Seabed`."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..model.boundaries import Boundary, Curvilinear, Seabed, Surface
from ..model.materials import ABSORBING, MAX_RELATIVE_DENSITY, HalfSpace, as_segments
from . import absorption, companions
from .companions import BoundaryTable
from .contents import EnvFile, Side
from .rows import Row, require_same_unit
from .water_column import volume_absorption

Vector = Float[np.ndarray, " rows"]

# Along a boundary the water's density counts as constant while it changes by under this fraction,
# which moves a reflection coefficient by less than half as much.
_DENSITY_RTOL = 0.01
# In degrees. Interpolated normals that differ by less from the polyline's own change little.
_NEGLIGIBLE_TURN = 1.0


def read_sides(env: EnvFile) -> tuple[list[Boundary], list[str]]:
    """The two boundaries, and what their reader should be warned of."""
    top = _table(env, env.top, ".ati", "a shaped surface", env.water.rows[0].depth)
    bottom = _table(env, env.bottom, ".bty", "a shaped bed", env.water.rows[-1].depth)
    # Land ends the water. The surface's shape does not matter over it.
    shore = top.depths.min() if not np.ptp(top.depths) else -np.inf
    boundaries = [
        _boundary(Surface, env, env.top, top, ".trc", (-env.box[1], np.inf)),
        _boundary(Seabed, env, env.bottom, bottom, ".brc", (shore, env.box[1])),
    ]
    notices = []
    if (
        env.run not in ("incoherent", "semicoherent", "rays")
        and _turn(top, bottom) > _NEGLIGIBLE_TURN
    ):
        notices.append(
            f"The curvilinear boundary has few rows: Bellhop's normals are up to "
            f"{_turn(top, bottom):.0f}° from those of its polyline. Rays that reflect about them "
            "form no wave front, so this run uses the polyline's own. Add rows to make it a curve."
        )
    bed = env.bottom.half_space
    if bed and 0 < bed.density < MAX_RELATIVE_DENSITY < env.water.rows[-1].density:
        notices.append(
            "The water's density is probably in kg/m³ and the bottom's in g/cm³, which makes the "
            "bottom all but a vacuum. Give both in g/cm³."
        )
    return boundaries, notices


def _table(env: EnvFile, side: Side, suffix: str, why: str, level: float) -> BoundaryTable:
    if side.shaped:
        return companions.read_boundary(env.path, suffix, why, side.half_space)
    return BoundaryTable(np.zeros(1), np.array([level]))


def _turn(*tables: BoundaryTable) -> float:
    """The most by which an interpolated normal differs from its segment's own, in degrees."""
    bends = [
        np.diff(np.arctan2(np.diff(table.depths), np.diff(table.ranges)))
        for table in tables
        if table.curvilinear
    ]
    return float(np.degrees(max((abs(each).max(initial=0) for each in bends), default=0))) / 2


def _with_crossings(ranges: Vector, depths: Vector, levels: Any) -> tuple[Vector, Vector]:
    """The same polyline, with a row wherever it crosses one of these depths."""
    offsets = np.subtract.outer(depths, np.asarray(levels, float)[np.isfinite(levels)])
    row, level = np.nonzero(offsets[:-1] * offsets[1:] < 0)
    fraction = offsets[row, level] / (depths[row] - depths[row + 1])
    refined = np.union1d(ranges, ranges[row] + fraction * np.diff(ranges)[row])
    return refined, np.interp(refined, ranges, depths)


def _boundary(
    kind: type[Boundary],
    env: EnvFile,
    side: Side,
    table: BoundaryTable,
    suffix: str,
    limits: tuple[float, float],
) -> Boundary:
    """It is kept within the `limits` of depth. Where the box cuts it off, it absorbs all."""
    ranges, depths = _with_crossings(table.ranges, table.depths, limits)
    depths = np.clip(depths, *limits)
    shape = Curvilinear(ranges, depths) if table.curvilinear else (ranges, depths)
    starts, materials = _materials(env, side, table, suffix)
    changes, materials = as_segments(kind.__name__, (starts, materials))
    material = (np.r_[starts[0], changes], materials) if len(changes) else materials[0]
    return kind(shape if len(ranges) > 1 else float(depths[0]), material)


def _materials(env: EnvFile, side: Side, table: BoundaryTable, suffix: str) -> tuple[Vector, list]:
    """The ranges at which the material may change, and the one that applies from each on."""
    water = env.water.columns
    densities = np.interp(table.depths, water.depth, water.density)
    density_varies = np.ptp(densities) > _DENSITY_RTOL * densities.min()
    # Segments end at the box and, if it matters, at each small step of the water's density.
    levels = [env.box[1], -env.box[1]]
    if density_varies:
        count = int(np.ptp(densities) / (_DENSITY_RTOL * densities.min())) + 2
        levels += np.linspace(table.depths.min(), table.depths.max(), count).tolist()
    ranges, depths = _with_crossings(table.ranges, table.depths, levels)
    middles = np.r_[(depths[1:] + depths[:-1]) / 2, depths[-1]]
    rows = np.searchsorted(table.ranges, ranges, "right") - 1

    uniform = {"V": "soft", "R": "rigid"}.get(side.kind)
    if side.kind == "F":
        uniform = companions.read_reflection(env.path, suffix, "a table of reflection coefficients")
    materials = []
    for row, depth in zip(rows, middles, strict=True):
        density = (
            np.interp(depth, water.depth, water.density) if density_varies else densities.mean()
        )
        if abs(depth) > env.box[1]:
            materials.append(ABSORBING)
        else:
            materials.append(uniform or _half_space(env, side, table, row, float(density)))
    return ranges, materials


def _half_space(
    env: EnvFile, side: Side, table: BoundaryTable, index: int, water_density: float
) -> HalfSpace | str:
    """That of the table's row `index`, or if the table has none, that of the `.env` file."""
    assert side.half_space is not None
    if table.half_spaces:
        row, place = table.half_spaces[index]
        # The long format is always in dB per wavelength, and no law of absorption adds to it.
        losses = row.loss, row.shear_loss
    else:
        row, place = side.half_space, f"{env.path}, line {side.line}"
        losses = _losses(env, side, row)
    require_same_unit(place, row.density, water_density)
    if not row.density:
        return "soft"
    return HalfSpace(row.speed, row.density / water_density, losses[0], row.shear_speed, losses[1])


def _losses(env: EnvFile, side: Side, row: Row) -> list[float]:
    """Those of the pressure and the shear waves, in dB per wavelength."""
    if side.kind == "G":
        return [float(absorption.per_wavelength(row.loss, "L", row.speed, env.frequency)), 0.0]
    fish = [layer.covers(row.depth) for layer in env.water.fish]
    return [
        float(
            absorption.per_wavelength(loss, env.water.unit, speed, env.frequency, side.power_law)
            + volume_absorption(env.water, speed, env.frequency, fish)
        )
        for loss, speed in ((row.loss, row.speed), (row.shear_loss, row.shear_speed))
    ]
