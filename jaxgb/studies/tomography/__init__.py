"""A map of the speed, with error bars, from picks of first arrivals.

| Step | File |
|---|---|
| the ground surface | `ground.py` |
| the box, the start and the prior | `defaults.py` |
| the picks' times, as a function of the prior's inputs | `times.py` |
| the prior's strength and the noise, from the picks | `evidence.py` |
| the fit | `invert.py` |
| its notes and warnings | `remarks.py` |
| the maps, and what is printed | `result.py` |
"""

from .invert import tomography

__all__ = ["tomography"]
