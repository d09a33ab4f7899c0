"""Variance and volatility swaps."""
