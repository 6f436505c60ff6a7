"""How the rays of point sources are sized. `field.plan_sources` takes these steps in turn.

1. `domain`    the box of the sources and the receivers, and the checks on them
2. `pilots`    a coarse fan of rays at each pilot
3. `survey`    which of those reach a window or a receiver, and so the Gaussians' widths
4. `sizing`    each source's `layout` of take-off `directions` and times, for the job's `band`
5. `capacity`  how many Gaussians reach a tile, and how fast their sum oscillates

`intervals` splits a sea's times among several fans. `regimes` has the numbers that differ between
free space and a sea. `attenuation` chooses the frequencies at which the rays carry their loss.
`energy` sizes the limit of Q on the same lattice.
`marching` bounds the rays that go to receivers, and `intensity` sizes the incoherent loss on those.
"""
