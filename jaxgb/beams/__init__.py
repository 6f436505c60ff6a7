"""Samples of rays become Gaussians.

For initial data, a `Transport` says what the rays carry: the paper's beams (`first_order`,
`higher_order`), frozen ones (`front`, `packets`), or only the `energy`. `sources` makes those of a
point source, with their `widths` and its `near_field`. `images` mirrors any of them in boundaries.
"""
