"""Training a network on the score itself."""
