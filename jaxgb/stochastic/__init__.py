"""Sparse grids, surrogates and sampling, for any JAX function f of the uncertain inputs y.

Each module imports only those above it.

| Module | Subject |
|---|---|
| `orthogonal` | each input's standard variable, and its orthonormal polynomials |
| `rules` | the nodes of each level along one input |
| `index_sets` | which tensor grids a sparse grid combines |
| `tensors` | quadrature and interpolation on many tensor grids at once |
| `grid` | `SparseGrid` |
| `evaluations` | the cache of the values of f |
| `sampling` | `monte_carlo` |
| `expansion` | a polynomial chaos expansion, and its evaluation |
| `sensitivity` | the result of `Surrogate.sobol` |
| `files` | the file of a saved surrogate |
| `surrogate` | `Surrogate`: an expansion with its statistics |
| `collocation` | `collocate` and `multifidelity` |
| `refinement` | an interpolant that can grow |
| `adaptive` | `collocate_adaptive`, which decides where it grows |
"""
