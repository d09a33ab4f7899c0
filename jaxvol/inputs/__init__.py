"""What every pricer is given, checked: arrays of terms, and the curve of forwards and discounts."""
