"""Size a sum of packets: Gaussians of one width, on a lattice of positions and wave vectors.

Read in this order:

`field`     the entry point, which chooses the packets' width and joins the other steps
`grid`      the even grid on which each wave's data is sampled
`density`   where in phase space those samples have energy, at the pilots
`sizing`    the packets' lattice; the tiles then follow as for any sum of beams
`estimate`  the warning that the wave diffracts too strongly for packets

Each packet's weight at any y is computed in `launch/packet_weights.py`.

The pilots are the sample values of y from which array sizes are planned.
"""
