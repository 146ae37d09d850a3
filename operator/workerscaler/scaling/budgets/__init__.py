"""The ScalingBudget controller, and the shares that scalers ask it for."""

from workerscaler._moved import forwarding

__getattr__ = forwarding(__name__)
