"""Tests on a real control plane, with their helpers and the handlers that their pods run."""
