"""The recipe that takes the place of the paper's constants."""
