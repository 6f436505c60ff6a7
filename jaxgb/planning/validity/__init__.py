"""Warnings that rays and beams do not model this problem. Nothing here sets a size."""
