"""Compiled loops that run without the GIL. Callers check input and pass contiguous arrays."""
