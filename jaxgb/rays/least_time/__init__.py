"""The path of least time between two points, which is the first arrival by Fermat's principle.

Such a path always exists: where no ray arrives, it runs along a boundary or the top of a fast
layer. Each pair of points is treated by itself, on the last axis of every array. A position has its
n coordinates on the first axis, with the depth last.

| Step | File |
|---|---|
| a path is a chain of cubics, called spans, and its time is a quadrature | `spans.py` |
| a search on a lattice finds the few routes that could be the quickest | `search.py` |
| the time is expanded to second order in the movement of a path's points | `quadratic.py` |
| Newton's method bends each route into a ray, on spans that adapt to it | `bending.py` |
| a pair's routes are bent until one is known to be the quickest | `contest.py` |
| the time's derivatives are integrals along the ray | `fermat.py` |
"""
