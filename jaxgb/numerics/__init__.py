"""Numerical tools that know no physics.

| Module | Subject |
|---|---|
| `matrices` | linear algebra on many tiny matrices at once |
| `polynomials` | truncated polynomials in several variables, and Taylor series |
| `special` | Hankel, Bessel and Airy functions, and a smooth step |
| `splines` | quintic B-splines on a grid |
| `tabulation` | JAX splines of functions that only SciPy can evaluate |
| `intervals` | padded tables, and the search for a point's row |
| `quadrature` | composite rules, and the bandwidth of an integrand |
| `windowed` | the Fourier transform under a Gaussian window |
| `karhunen_loeve` | expansions of stationary random fields |
| `points` | evenly spread points in a box |
| `loops` | batched loops, searches, and loops with cheap high derivatives |
| `packing` | a pytree as one array, and padding |
"""
