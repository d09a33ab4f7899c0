"""Arithmetic kernels, optimisers, meshes and Black's formula. They know no model."""
