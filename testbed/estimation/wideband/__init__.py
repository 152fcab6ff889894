"""Following channels that are sounded on subcarriers. docs/ofdm.md gives the method."""
