"""The metadata is in pyproject.toml, and the dependencies are in requirements.txt."""

from setuptools import setup

setup()
