"""``python -m krelu_torch``."""

from ._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
