"""A problem at one y, as arrays: the `medium`, its `boundaries` and `materials`, and the `sources`.

`scene_at` is the only stage of a source's field that sees the problem or y. Every later one takes a
part of the `Scene`, and so serves any problem whose functions have the same form. `geometry` has
how a source's wave spreads, and `samplers` gives the planner a problem's functions at many points.
"""
