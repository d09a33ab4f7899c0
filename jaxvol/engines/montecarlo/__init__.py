"""Monte Carlo paths of the models' dynamics, and the prices of contracts on them."""
