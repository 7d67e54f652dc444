"""What the pass draws from: the Gaussian sites, and the plan that holds them in its order."""
