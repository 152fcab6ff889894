"""Undoing what real rigs do to soundings, whatever their source."""
