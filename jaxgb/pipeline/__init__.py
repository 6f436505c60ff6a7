"""Stages joined into plans: functions of y whose sizes are fixed, and which check those sizes.

A stage is a function that the host compiles by itself. Every plan of rays has the same steps:
launch the rays, step them, form Gaussians, sum those, and read out the result.

|                   | initial data, packets | sources                     |
|-------------------|-----------------------|-----------------------------|
| launch, step      | `shooting`            | `source_rays`               |
| form Gaussians    | `field`               | `source_beams`              |
| sum, read out     | `field`               | `source_field`, or `traces` |
| or read rays only | `energy`, `paths`     | `energy`, `paths`           |

Both columns step with `rays/`, sum with `tile_sum`, apply the `water_mask`, and run on either of
the engines in `runtime/engines`. `plan` has the base classes. The plans for initial data derive
from the class in `ray_plan`. The host shoots their rays in `blocks`, and their `checks` include a
bound on the lattice's `aliasing`.

Three more plans form no Gaussians: `first_times`, `arrival_times` and `ray_intensity`.
"""
