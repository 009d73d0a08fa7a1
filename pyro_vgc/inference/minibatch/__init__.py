"""What `check` can say of a guide that was trained on minibatches."""
