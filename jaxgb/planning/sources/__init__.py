"""How the rays of point sources are sized.

`domain` bounds where they go, and `pilots` follows a coarse fan there. `survey` finds which of its
rays reach a window or a receiver, which are said to be *heard*, and chooses the Gaussians'
`widths`. `layout` and `sizing` lay the `lattice` of take-off `directions` and travel times, `tiles`
the points on which it is summed, and `attenuation` the frequencies at which the rays carry their
loss.

`energy` sizes the limit of Q on the same lattice, and `eigenrays` the search for receivers.
"""
