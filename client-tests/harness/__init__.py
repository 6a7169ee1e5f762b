"""Starts real servers for the tests and the demo."""

from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]
