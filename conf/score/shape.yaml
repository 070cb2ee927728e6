# The score of the shape alone.
spin0: none
