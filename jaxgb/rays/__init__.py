"""How rays start, and how they move. Nothing here knows of Gaussians."""
