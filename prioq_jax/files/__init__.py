"""Read and write people's files: studies, tables of points, and results."""
