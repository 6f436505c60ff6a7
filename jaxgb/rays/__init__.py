"""Rays in a `Medium`. Nothing here knows how they were launched, or of Gaussians.

equations        a ray's state, its rate of change, and how it starts
runge_kutta      one step of many rays at once
even_steps       steps of equal length, the same for all rays
adaptive_steps   steps that each ray chooses, and that land on boundaries
reflection       how a ray finds a boundary, and bounces off it
echoes           what the boundaries have done to a ray by some time
sampling         adaptive rays at any times
shared_paths     one trace for several media that differ only in their materials
midpoint         a rough tracer, for sizes and warnings
marching/        rays that go to receivers, in short steps that store nothing
least_time/      first arrivals
"""
