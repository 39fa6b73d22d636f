"""Steady and transient problems, on the fine grid or in a multiscale space."""
