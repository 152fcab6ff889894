"""An iiod server on loopback that behaves as the kits do."""
