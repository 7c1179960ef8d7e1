"""The predictors with a network."""
