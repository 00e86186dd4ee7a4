"""Write the result of a sweep in each of its formats, and read it back."""
