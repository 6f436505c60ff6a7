"""How rays start, and on which lattice: from a `phase`, `packets` or a `point` source."""
