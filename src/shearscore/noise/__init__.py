"""All that knows the noise: its level and spectrum, their estimates, and fresh draws of it."""
