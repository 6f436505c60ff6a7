"""Summing many Gaussians on many points, tile by tile, and the plan that sizes the sum."""
