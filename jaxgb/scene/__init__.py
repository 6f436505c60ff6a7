"""A problem at one y, as arrays: the `medium`, its `boundaries` and `materials`, and the `sources`.

A source's field is computed in stages, which are compiled separately. `scene_at` is the only one
that sees the problem or y. Every later stage takes a part of the `Scene`, and so its compiled code
is shared by all problems whose functions have the same form.

`geometry` has the ways in which a source's wave spreads. `pieces` restricts a medium's tables to
one polynomial for each ray. `samplers` gives the planner a problem's functions at many points.
"""
