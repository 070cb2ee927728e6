"""Learning the score from noisy survey images alone, with a network for each fold of the sky."""
