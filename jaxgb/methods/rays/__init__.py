"""The rays that the asymptotic methods share: where they start, and how they move."""
