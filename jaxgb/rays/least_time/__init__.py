"""The path of least time between two points, which is the first arrival by Fermat's principle.

Such a path always exists: where no ray arrives, it runs along a boundary or the top of a fast
layer. Each pair of points is treated by itself, on the last axis of every array.

| Step | File |
|---|---|
| a path is a chain of cubics, whose time is a quadrature | `spans.py` |
| a search on a lattice finds the few routes that could be the quickest | `search.py` |
| Newton's method bends each route into a ray, on spans that adapt to it | `bending.py` |
| the time's derivatives are integrals along the ray | `fermat.py` |
"""
