"""Regularity, convergence and calibration."""
