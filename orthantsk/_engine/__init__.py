"""The mathematics, as plain functions on stacks of standardised problems."""
