"""Multi-channel captures on disk."""
