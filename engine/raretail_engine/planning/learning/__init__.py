"""What strategies learn from pilots: features, scores, committors, and the size of a clone noise."""
