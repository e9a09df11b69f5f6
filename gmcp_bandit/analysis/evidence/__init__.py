"""What every claim rests on: a log as arrays, the rows that can speak, and their residuals."""
