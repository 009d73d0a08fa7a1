"""Building and placing each variational family, for the guide and for `fit` alike."""
