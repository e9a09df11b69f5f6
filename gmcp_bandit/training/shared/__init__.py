"""What is learned from all arms' samples together: effects, levels over time, and change points."""
