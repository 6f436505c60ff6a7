"""The wide-angle parabolic equation, ∂v/∂r = ik₀(√(1 + X) − 1)v, for sources in a sea.

| File | Job |
|---|---|
| `march.py` | the march in range. Start here |
| `column.py` | the matrices in depth at one range, and interpolation between their nodes |
| `plan.py` | the stages round each march, and the field that it gives |
| `sea.py` | the medium and the boundaries on the nodes |
| `starter.py` | the source and its pattern |
| `schedule.py` | which step each turn of the loop takes, and which ranges it reads |
| `near_field.py` | the points beside the source |
| `limits.py` | the checks that a plan's sizes hold at y |

The rest is host code, which `planner.py` joins into a plan.

| File | Job |
|---|---|
| `survey.py`, `way.py` | the sea at the pilots, by range and by the distance from the source |
| `angles.py` | the grazing angles that matter in it |
| `grid.py`, `steps.py`, `rational.py` | the nodes in depth, the steps, and their coefficients |
| `validity.py` | the warnings |
"""
