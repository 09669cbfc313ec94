"""The end-to-end variational network of Sriram et al. 2020, a baseline of the paper."""
