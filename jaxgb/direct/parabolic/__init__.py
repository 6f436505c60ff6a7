"""The wide-angle parabolic equation, ∂v/∂r = ik₀(√(1 + X) − 1)v, for sources in a sea.

Every file uses these symbols.

| Symbol | Meaning |
|---|---|
| r, z | range and depth |
| k, k₀ | the local wavenumber, and a reference one that is above that of every wave that matters |
| v | the envelope: the field u without its carrier, which is exp(ik₀r) and the spreading in range |
| V | the potential, (k/k₀)² − 1 |
| X | the operator in depth, k₀⁻²·ρ ∂z ρ⁻¹ ∂z + V, for the density ρ. On the nodes it is M⁻¹K |

A length "in radians" has been multiplied by k₀. These files run at each value y of the inputs.

| File | Job |
|---|---|
| `march.py` | the march in range. Start here |
| `column.py` | the matrices in depth at one range, and interpolation between their nodes |
| `plan.py` | the stages round each march, and the field that it gives |
| `sea.py` | the medium and the boundaries on the nodes |
| `starter.py` | the source and its pattern |
| `schedule.py` | which step each iteration of the loop takes, and which ranges it reads |
| `near_field.py` | the points beside the source |
| `limits.py` | the checks that a plan's sizes are valid at y |

The rest is host code, which `planner.py` joins into a plan. It sizes the march from the pilots, a
few values of y that stand for the inputs' range.

| File | Job |
|---|---|
| `survey.py`, `track.py` | the sea at the pilots, by range and by the distance from the source |
| `angles.py` | the grazing angles that matter in it |
| `grid.py`, `steps.py`, `rational.py` | the nodes in depth, the steps, and their coefficients |
| `receivers.py` | the points at which the march is read, and the size of its loop |
| `validity.py` | the warnings |
"""
