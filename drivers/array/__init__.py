"""Geometry, the limits of weights, and element errors."""
