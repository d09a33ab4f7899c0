"""The solvers behind the models: Riccati equations, time integrals, regimes and the PDE."""
