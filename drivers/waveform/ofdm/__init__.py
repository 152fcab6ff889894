"""OFDM training signals, and the receivers that turn them into soundings."""
