"""European prices, Greeks and implied vols."""
