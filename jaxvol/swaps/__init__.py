"""Contracts on returns that start in the future: variance and volatility swaps, and forward-start options."""
