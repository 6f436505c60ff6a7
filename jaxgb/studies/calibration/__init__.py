"""Fitting the inputs y so that a function Q(y), usually an observable, matches measurements.

| Step | File |
|---|---|
| `calibrate`, which drives the other steps | `fit.py` |
| the data, the noise and the starts, checked | `arguments.py` |
| Q and its derivatives, for all starts at once | `model.py` |
| the loss: the misfit and the prior | `objective.py`, `prior.py` |
| the Gauss-Newton model of the loss, and the test of convergence | `descent.py` |
| the three searches | `quasi_newton.py`, `marquardt.py`, `optax_search.py` |
| wild measurements | `outliers.py` |
| the covariance | `laplace.py` |
| the best start, with notes and warnings on it | `summary.py`, `diagnosis.py` |
| what is returned | `result.py` |
| `log_posterior`, for samplers | `posterior.py` |
"""

from .fit import calibrate
from .posterior import log_posterior

__all__ = ["calibrate", "log_posterior"]
