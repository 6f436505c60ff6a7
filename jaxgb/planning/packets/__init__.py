"""How a sum of packets on a lattice in phase space is sized. Read in this order:

`samples`  each wave as arrays on an even grid, one for each way that it moves
`density`  where in phase space those have energy, at the pilots
`sizing`   the packets' lattice; the tiles then follow as for any sum of beams
`weights`  each packet's weight at any y, and the check that the packets hold all the energy
"""
