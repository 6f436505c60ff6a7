"""How rays start, and on which lattice: from a `phase`, from `packets`, or from a `point` source."""
