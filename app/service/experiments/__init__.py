"""An experiment's life: its options, its policy in memory, refits and erasure."""
