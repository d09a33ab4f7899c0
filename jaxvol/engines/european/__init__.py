"""European options as columns of terms: prices, Greeks and implied vols."""
