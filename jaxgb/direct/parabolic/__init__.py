"""The wide-angle parabolic equation, ∂v/∂r = ik₀(√(1 + X) − 1)v, for sources in a sea.

| File | Job |
|---|---|
| `march.py` | the plan: the march in range. Start here |
| `column.py` | the matrices in depth at one range, and interpolation between their nodes |
| `sea.py` | the medium and the boundaries on those nodes |
| `starter.py` | the source and its pattern |
| `schedule.py` | which step each turn of the loop takes, and which ranges it reads |
| `near_field.py` | the points beside the source |
| `limits.py` | the checks that a plan's sizes hold at y |
| `planner.py` | host code that joins the rest into a plan, refuses and warns |
| `survey.py`, `angles.py` | the sea at the pilots, and the angles that matter in it |
| `grid.py`, `steps.py`, `rational.py` | the nodes in depth, the steps in range, and their coefficients |
"""
