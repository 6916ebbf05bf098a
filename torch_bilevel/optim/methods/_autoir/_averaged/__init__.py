"""AutoIR's first-order steps, whose means are the answer: for batches, and for large problems."""
