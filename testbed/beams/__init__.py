"""Beam designs."""
