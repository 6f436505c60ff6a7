"""Turn samples of rays into Gaussians.

For initial data, a `Transport` says what is integrated along the rays and what is read from them.

- `transport`       the base class, and the `Fan` of rays that it produces
- `frames`          the rays' start, and their linearised flow
- `energy`          the intensity alone, for the limit ε → 0
- `paths`           labels of rays that are only plotted
- `superposition`   `BeamTransport`, the base class of the transports that make Gaussians
- `first_order`     the paper's Gaussian beams; `higher_order` has those of orders 2 and 3
- `frozen`          the base class of frozen beams, whose shape never changes
- `front`           frozen beams from a wave front, with `corrections` to their amplitude
- `packets`         frozen beams from phase space

For a point source:

- `sources`         its Gaussians
- `widths`          how wide they are
- `near_field`      the correction of their sum close to the source

`images` mirrors the Gaussians of either kind in the boundaries.
"""
