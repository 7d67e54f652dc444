"""Probit models: they turn rows into a batch of problems, maximise and predict.

The work is done in four stages, each of which imports only from those before it: `_data`, `_model`,
`_fit` and `_report`. A public class holds its parameters and fitted arrays, and calls the stages.
`MultivariateProbit.fit` is a good place to start reading.
"""
