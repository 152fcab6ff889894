"""Following users of whom nothing is known. docs/following.md gives the method."""
