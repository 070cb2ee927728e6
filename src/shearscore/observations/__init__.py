"""An image with all that is known of it, and several of them as bands."""
