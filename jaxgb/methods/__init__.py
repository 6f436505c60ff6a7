"""The ways to compute a wave field and its observables."""
