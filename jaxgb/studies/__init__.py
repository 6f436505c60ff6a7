"""Studies that evaluate an observable many times, and return a report.

| Study | Where |
|---|---|
| derivatives of any order along a line in the inputs y | `derivatives.py` |
| whether those stay bounded as ε → 0 | `regularity.py` samples them, `verdicts.py` judges them |
| the error of the mean against the number of points | `convergence.py` |
| the distance from a method to the wave equation | `model_error.py` |
| the inputs that fit some measurements | `calibration/` |
| a map of the speed from first arrivals | `tomography/` |
"""
