"""Parameters, characteristic functions and dynamics."""
