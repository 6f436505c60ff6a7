"""The search for eigenrays: all the rays from a source through each receiver, at one known y.

Receivers lie on gates: vertical lines, or circles and spheres round the source.

1. `fan`       rays are shot, and leave only a record of each gate that they cross
2. `brackets`  in 2D, neighbours that pass a receiver on either side hold an eigenray between them;
   `pairs`     what such neighbours look like at a gate, and how that ray is interpolated
3. `plane`     rays are added where a pair of neighbours leaves that in doubt
4. `space`     in 3D, the rays that pass near a receiver are aimed at it by Newton's method
5. `search`    joins these, and gives each ray its amplitude

`paths` follows known rays again, step by step, for pictures. `delays` plans `arrival_times`.
"""
