"""Monte Carlo paths of the models' dynamics, and prices from them."""
