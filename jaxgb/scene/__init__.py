"""A problem at one y, as arrays: the medium, its boundaries and their materials, and the sources.

`scene_at` is the only compiled code on a source's path that sees the problem or y. Every later
stage takes a part of the `Scene`, and so serves any problem whose functions have the same form.
"""
