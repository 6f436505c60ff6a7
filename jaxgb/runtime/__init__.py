"""Running many evaluations: chunks, devices, progress and the store."""
