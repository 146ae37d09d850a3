"""The AppInstance controller."""

from workerscaler._moved import forwarding

__getattr__ = forwarding(__name__)
