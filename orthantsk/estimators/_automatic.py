"""What the functions and the probit models estimate with."""

from dataclasses import replace

from orthantsk._engine.settings import AUTO, Settings
from orthantsk.estimators.probability import SMCEstimator


class AutomaticEstimator(SMCEstimator):
    """`SMCEstimator`, but by quadrature where that applies and is cheaper. It is never stored."""

    def _checked_settings(self) -> Settings:
        settings = super()._checked_settings()
        return settings if settings.tilt is None else replace(settings, policy=AUTO)
