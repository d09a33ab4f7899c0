"""Prices, Greeks, implied vols, swaps and simulation."""
