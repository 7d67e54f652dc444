"""The likelihood of partly observed vectors: a density times a conditional probability."""
