"""The closed loop, and the scoring of what it estimates."""
