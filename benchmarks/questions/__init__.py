"""Each question as a user would ask it. These modules import nothing that they do not need."""
