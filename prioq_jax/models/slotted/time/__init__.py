"""Distributions and transients where a count has no bound."""
