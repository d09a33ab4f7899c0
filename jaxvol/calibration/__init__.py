"""From a chain and a model to a fit."""
