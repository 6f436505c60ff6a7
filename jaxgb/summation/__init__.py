"""Gaussians, summed on tiles of points. Nothing here knows of rays."""
