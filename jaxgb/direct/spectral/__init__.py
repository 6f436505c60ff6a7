"""`FullWave` for initial data: a Fourier method in space, and a Chebyshev series in time.

The plan is made on the host, from the pilots: a few values of y that stand for the inputs' range.

- `planner` is the entry point. It chooses the grid, the times and the series.
- `data` evaluates a wave's formulas, and rounds off the edges at which a support cuts them.
- `spectra` measures where a wave's data lies, and which wavenumbers it has.
- `extent` traces rays from there, to bound the positions and wavenumbers that the wave reaches.
- `gridded` does both for data that is given as arrays, and interpolates those onto the grid.
- `edges` estimates the error that the rounded edges cause in the result.

The solve itself is compiled whole.

- `solve` evolves the data at one y, and checks that the grid was large and fine enough.
- `periodic` has the grid and its Fourier transforms.
- `chebyshev` has the series that evolve a field in time.
- `output` turns the spectra at each time into Q or u.
"""
