"""The top and the bottom of an `.env` file, as a `Surface` and a `Seabed`.

Each is a polyline, with a material for every segment. The materials vary along it if the long
format of its file says so, if the water's density there varies, or if Bellhop's box cuts it off.
"""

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
# Interpolated normals within this angle of the polyline's own change too little to warn of.
_NEGLIGIBLE_DEVIATION_DEGREES = 1.0


def read_sides(env: EnvFile) -> tuple[list[Boundary], list[str]]:
    """Return the surface and the seabed, and the warnings about them."""
    top = _read_shape(env, env.top, ".ati", "a shaped surface", flat_depth=env.water.rows[0].depth)
    bottom = _read_shape(
        env, env.bottom, ".bty", "a shaped seabed", flat_depth=env.water.rows[-1].depth
    )
    box_depth = env.box[1]
    # Where the seabed rises above a flat surface there is land, so it is cut off at that depth.
    shore_depth = top.depths.min() if not np.ptp(top.depths) else -np.inf
    surface = _make_boundary(
        Surface, env, env.top, top, reflection_suffix=".trc", depth_limits=(-box_depth, np.inf)
    )
    seabed = _make_boundary(
        Seabed,
        env,
        env.bottom,
        bottom,
        reflection_suffix=".brc",
        depth_limits=(shore_depth, box_depth),
    )

    notices = []
    if env.run not in ("incoherent", "semicoherent", "rays"):
        deviation = _max_normal_deviation(top, bottom)
        if deviation > _NEGLIGIBLE_DEVIATION_DEGREES:
            notices.append(
                "The curvilinear boundary has few rows: Bellhop's normals are up to "
                f"{deviation:.0f}° from those of its polyline. Rays that reflect about them form "
                "no wave front, so this run uses the polyline's own. Add rows to make it a curve."
            )
    half_space = env.bottom.half_space
    if half_space and 0 < half_space.density < MAX_RELATIVE_DENSITY < env.water.rows[-1].density:
        notices.append(
            "The water's density is probably in kg/m³ and the bottom's in g/cm³, which makes the "
            "bottom all but a vacuum. Give both in g/cm³."
        )
    return [surface, seabed], notices


def _read_shape(
    env: EnvFile, side: Side, suffix: str, purpose: str, *, flat_depth: float
) -> BoundaryTable:
    """Return the table in the side's companion file, or one row at `flat_depth` if it has none."""
    if side.shaped:
        return companions.read_boundary(env.path, suffix, purpose, side.half_space)
    return BoundaryTable(ranges=np.zeros(1), depths=np.array([flat_depth]))


def _max_normal_deviation(*tables: BoundaryTable) -> float:
    """Return the largest angle in degrees between an interpolated normal and its segment's own.

    At a vertex the interpolated normal is halfway between two segments', so that is half the bend.
    """
    bends = [
        np.diff(np.arctan2(np.diff(table.depths), np.diff(table.ranges)))
        for table in tables
        if table.curvilinear
    ]
    max_bend = max((abs(angles).max(initial=0) for angles in bends), default=0)
    return float(np.degrees(max_bend)) / 2


def _with_crossings(ranges: Vector, depths: Vector, levels: Any) -> tuple[Vector, Vector]:
    """Return the same polyline, with a row wherever it crosses one of the depths in `levels`."""
    finite_levels = np.asarray(levels, float)[np.isfinite(levels)]
    offsets = np.subtract.outer(depths, finite_levels)
    segment, level = np.nonzero(offsets[:-1] * offsets[1:] < 0)
    fraction = offsets[segment, level] / (depths[segment] - depths[segment + 1])
    crossings = ranges[segment] + fraction * np.diff(ranges)[segment]
    refined_ranges = np.union1d(ranges, crossings)
    return refined_ranges, np.interp(refined_ranges, ranges, depths)


def _make_boundary(
    kind: type[Boundary],
    env: EnvFile,
    side: Side,
    table: BoundaryTable,
    *,
    reflection_suffix: str,
    depth_limits: tuple[float, float],
) -> Boundary:
    """Return a `Surface` or a `Seabed` with the table's shape, clipped to the `depth_limits`."""
    ranges, depths = _with_crossings(table.ranges, table.depths, depth_limits)
    depths = np.clip(depths, *depth_limits)
    shape = Curvilinear(ranges, depths) if table.curvilinear else (ranges, depths)
    starts, materials = _segment_materials(env, side, table, reflection_suffix)
    changes, materials = as_segments(kind.__name__, (starts, materials))
    material = (np.r_[starts[0], changes], materials) if len(changes) else materials[0]
    return kind(shape if len(ranges) > 1 else float(depths[0]), material)


def _segment_materials(
    env: EnvFile, side: Side, table: BoundaryTable, reflection_suffix: str
) -> tuple[Vector, list]:
    """Return the ranges at which the material may change, and the one that starts at each.

    Where Bellhop's box cuts the boundary off, its rays end, so the material there absorbs all.
    """
    water = env.water.columns
    box_depth = env.box[1]
    densities = np.interp(table.depths, water.depth, water.density)
    density_step = _DENSITY_RTOL * densities.min()
    density_varies = np.ptp(densities) > density_step
    # Segments end at the box and, if it matters, at each small step of the water's density.
    levels = [box_depth, -box_depth]
    if density_varies:
        level_count = int(np.ptp(densities) / density_step) + 2
        levels += np.linspace(table.depths.min(), table.depths.max(), level_count).tolist()
    ranges, depths = _with_crossings(table.ranges, table.depths, levels)
    middle_depths = np.r_[(depths[1:] + depths[:-1]) / 2, depths[-1]]
    table_rows = np.searchsorted(table.ranges, ranges, "right") - 1

    # This is None for a half-space, whose density is relative to that of the water beside it.
    uniform_material = {"V": "soft", "R": "rigid"}.get(side.kind)
    if side.kind == "F":
        uniform_material = companions.read_reflection(env.path, reflection_suffix)
    materials = []
    for table_row, depth in zip(table_rows, middle_depths, strict=True):
        if abs(depth) > box_depth:
            materials.append(ABSORBING)
        elif uniform_material:
            materials.append(uniform_material)
        else:
            density = (
                np.interp(depth, water.depth, water.density) if density_varies else densities.mean()
            )
            materials.append(
                _make_half_space(env, side, table, index=table_row, water_density=float(density))
            )
    return ranges, materials


def _make_half_space(
    env: EnvFile, side: Side, table: BoundaryTable, *, index: int, water_density: float
) -> HalfSpace | str:
    """Return the half-space of the table's row `index`, or if it has none, the `.env` file's."""
    assert side.half_space is not None
    if table.half_spaces:
        row, location = table.half_spaces[index]
        # The long format is always in dB per wavelength, and no volume absorption adds to it.
        attenuation = row.attenuation
        shear_attenuation = row.shear_attenuation
    else:
        row = side.half_space
        location = f"{env.path}, line {side.line}"
        attenuation, shear_attenuation = _attenuations(env, side, row)
    require_same_unit(location, row.density, water_density)
    if not row.density:
        return "soft"
    return HalfSpace(
        speed=row.speed,
        density=row.density / water_density,
        attenuation=attenuation,
        shear_speed=row.shear_speed,
        shear_attenuation=shear_attenuation,
    )


def _attenuations(env: EnvFile, side: Side, row: Row) -> tuple[float, float]:
    """Return the attenuations of the pressure and the shear wave, in dB per wavelength."""
    if side.kind == "G":
        return float(absorption.per_wavelength(row.attenuation, "L", row.speed, env.frequency)), 0.0
    fish_weights = [layer.covers(row.depth) for layer in env.water.fish]

    def total_attenuation(value: float, speed: float) -> float:
        intrinsic = absorption.per_wavelength(
            value, env.water.unit, speed, env.frequency, power_law=side.power_law
        )
        return float(intrinsic + volume_absorption(env.water, speed, env.frequency, fish_weights))

    return (
        total_attenuation(row.attenuation, row.speed),
        total_attenuation(row.shear_attenuation, row.shear_speed),
    )
