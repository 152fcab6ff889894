"""The reduced-rank Kalman tracker."""
