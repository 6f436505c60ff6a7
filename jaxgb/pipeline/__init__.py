"""Stages joined into plans: functions of y whose sizes are fixed, and which check those sizes.

Every plan of rays goes the same way: launch, step, form Gaussians, sum, read out.

|                | initial data, packets | sources                        |
|----------------|-----------------------|--------------------------------|
| launch, step   | `shooting`            | `source_rays`                  |
| form Gaussians | `field`               | `source_beams`                 |
| sum, read out  | `field`               | `source_field`, or `traces`    |
| or else        | `energy`, `paths`     | `energy`, `paths`              |

Both columns step with `rays/`, sum with `tile_sum`, keep to the `water_mask`, and run on either of
`runtime/engines`. `plan` has the base classes. Initial data's plans are `ray_plan`s, which the host
shoots in `blocks`, and whose `checks` include a bound on the lattice's `aliasing`.

Three plans form no Gaussians: `first_times`, `arrival_times` and `ray_intensity`.
"""
