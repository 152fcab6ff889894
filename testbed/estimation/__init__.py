"""The mathematics, on arrays, with no sockets or files."""
