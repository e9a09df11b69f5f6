"""What the workers read and write: samples, fits, models and their cache."""
