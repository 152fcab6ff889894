"""Analog Devices kits, through pyadi-iio."""
