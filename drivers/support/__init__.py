"""Errors, files, tables, limits, sockets and numerical idioms."""
