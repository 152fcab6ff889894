"""The simulated world and the front ends that look at it."""
