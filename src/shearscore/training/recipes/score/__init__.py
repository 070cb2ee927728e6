"""Training on the score of sums: over the peaks of fields, or over stamps."""
