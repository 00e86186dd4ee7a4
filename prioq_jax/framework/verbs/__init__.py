"""Each verb, for any model that keeps the contract."""
