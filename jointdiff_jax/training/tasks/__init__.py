"""What is trained, on which data: a prior, or a variational network."""
