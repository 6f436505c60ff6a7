"""Fitting the inputs to measurements."""

from .fit import calibrate

__all__ = ["calibrate"]
