"""What all models share: parameters, batching, status, and the results of each verb."""
