"""Cutting the mesh into blocks: partition, distribution, submeshes and halo."""
