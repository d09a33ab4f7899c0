"""The ways to price: Fourier inversion, finite differences and simulation."""
