"""Sums of Gaussians on tiles, which are small groups of nearby points. Nothing here knows of rays.

| File           | Subject                                                                   |
|----------------|---------------------------------------------------------------------------|
| `gaussians`    | the terms of the sum, and bounds on their size and their bandwidth        |
| `tiles`        | the grouping of points into tiles                                         |
| `regions`      | the boxes in which the result is needed, and the typical size of u there  |
| `kernel`       | the choice of the Gaussians that matter on a tile, and the loop over them |
| `terms`        | the sum of one block of Gaussians on one tile                             |
| `exponentials` | the complex exponentials in that sum                                      |
| `readouts/`    | the ways to turn the sums on the tiles into u or Q                        |

Q = ∫|u|²ψ dx is the integral of the intensity under a window ψ.
"""
