"""What unseen scores decide: the ridge, the probabilities, the intervals and the estimate."""
