"""Fitting the inputs to measurements."""

from .fit import calibrate
from .posterior import log_posterior

__all__ = ["calibrate", "log_posterior"]
