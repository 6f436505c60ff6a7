"""Rays to receivers, which march from cell to cell and keep nothing along their way.

A ray's cell is bounded by the rows of every table, by the boundaries, and by two gates, which are
the surfaces on which receivers lie. Inside it the medium is smooth, so one short step crosses it.
Beams take `adaptive_steps` instead, whose long steps are stored so as to be read at any time.

`course` has what the rays share and what each carries, `exits` finds when a ray leaves its cell,
`step` moves it there, and `crossing` takes it across. `follow` repeats that on either engine, and
`aiming` corrects a ray that misses its receiver.
"""
