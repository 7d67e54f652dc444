"""Third stage: from a plan to runs, by the paper's three algorithms."""
