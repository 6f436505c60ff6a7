"""Rays in a `Medium`. Nothing here knows how they were launched, or of Gaussians.

`equations` has their state, its rate and how it starts. `even_steps` and `adaptive_steps` move it
with the step of `runge_kutta`. `reflection` finds the boundaries, and `echoes` keeps what those
have done. `sampling` reads adaptive rays at any times, and `shared_paths` lets one trace serve
several materials. `marching` takes rays to receivers, `least_time` finds first arrivals, and
`midpoint` is a rough tracer for sizes and warnings.
"""
