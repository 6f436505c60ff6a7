"""Samples of rays become Gaussians.

For initial data, a `Transport` says what the rays carry, from their `frames`: only their `energy`,
the labels of their `paths`, or beams. Those of beams are `BeamTransport`s, in `superposition`: the
paper's (`first_order`, `higher_order`) and `frozen` ones (`front` with its `corrections`, and
`packets`).

`sources` makes the Gaussians of a point source, with their `widths` and its `near_field`. `images`
mirrors any of them in boundaries.
"""
