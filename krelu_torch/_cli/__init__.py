"""The ``krelu`` command."""
