"""Books: rows of any contracts, from a file of any length or a request, with their prices and their risk."""
