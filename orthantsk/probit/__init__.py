"""Probit models: they turn rows into a batch of problems, maximise and predict."""
