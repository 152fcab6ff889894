"""The built-in radios, one module or folder each."""
