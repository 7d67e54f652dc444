"""The tasks whose answer is more than one box: winners, counts, prefixes, maxima and p-values."""
