"""Scans off the grid: their trajectories, stacks of partitions, and frames."""
