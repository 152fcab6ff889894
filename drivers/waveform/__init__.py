"""Pilots, payloads, pulse shaping and synchronisation."""
