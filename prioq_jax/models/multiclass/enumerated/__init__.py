"""The chain with a count for each class, which has every rule and grows as buffer to the power of the classes."""
