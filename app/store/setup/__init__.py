"""What operators set up: experiments, their options and changes, and keys."""
