"""Last stage: from runs to an estimate, with its error and a verdict."""
