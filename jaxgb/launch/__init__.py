"""How rays start.

- `start` has the interface, `Launch`, and the state in which it leaves the rays.
- `lattice` has the points from which the rays of initial data start.
- `phase` starts rays from a wave front, along the gradient of its phase.
- `packets` starts rays from phase space. `packet_data` samples the initial data, and
  `packet_weights` splits those samples into the packets that the rays carry.
- `point` starts rays from a point source.
"""
