"""The simulated array."""
