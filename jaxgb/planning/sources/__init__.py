"""Size the plans of point sources, from their rays at the pilots (a few representative y).

A source's field is a sum of Gaussians on a lattice of take-off directions and travel times.
`field.plan_sources` sizes it in these steps.

1. `domain`    the box of the sources and the receivers, and the checks on them
2. `pilots`    a coarse fan of rays at each pilot
3. `survey`    which of those rays reach a window or a receiver, and so the Gaussians' widths
4. `sizing`    the lattice of all the sources, and the limits of its checks
5. `capacity`  how many Gaussians reach a tile of receivers, and how fast their sum oscillates

Step 4 is built from these parts.

- `band`          the frequencies that the lattice must support, and the step that resolves them
- `lattice_spec`  what the lattices of all the sources share
- `fans`          one source's fans of rays, made of `directions`
- `intervals`     the weights by which several fans share the travel times in a sea
- `layout`        the nodes along those rays

`regimes` has the numbers that differ between free space and a sea. `attenuation` chooses the
frequencies at which the rays integrate the attenuation.

Sources have other plans too.

- `energy`        the limit of Q as ε → 0, on the same lattice
- `marching`      the bounds of the rays that march to receivers
- `intensity`     the incoherent transmission loss, from the flux of those rays
- `first_times`   the search for first arrivals, between checked `stations`
"""
