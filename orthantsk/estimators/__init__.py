"""The scikit-learn shells: parameters, seeds, parallel repeats and warnings."""
