"""Rays to receivers, which march from cell to cell and store nothing along their way.

A ray's *cell* is bounded by the rows of every table, by the boundaries, and by two *gates*, which
are the surfaces on which receivers lie. Inside it the medium is smooth, so one short step crosses
it. Beams take `adaptive_steps` instead, whose long steps are stored so as to be read at any time.

| File | Job |
|---|---|
| `course` | defines what the rays share and what each carries, and starts them |
| `exits` | finds when a ray leaves its cell |
| `step` | moves a ray to the side of its cell |
| `crossing` | takes it across that side, or reflects it |
| `follow` | repeats the steps, on the host or inside a compiled program |
| `aiming` | corrects a ray that misses its receiver |
"""
