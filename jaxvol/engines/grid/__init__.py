"""Finite differences: one set of grids and time steps for Americans, barriers, local vol and leverage."""
