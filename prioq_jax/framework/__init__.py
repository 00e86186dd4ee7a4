"""What all models share: their parameters, batching, results and verbs."""
