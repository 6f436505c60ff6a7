"""How rays start: from a `phase`, from `packets` in phase space, or from a `point` source.

`start` has the interface, and `lattice` the points from which initial data's rays start.
`packet_data` and `packet_weights` split the data into packets.
"""
