"""Masks and trajectories for undersampling a full scan, or for simulating one."""
