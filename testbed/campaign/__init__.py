"""Sweeps over many settings."""
