"""``python -m jaxcens``."""

from jaxcens.cli import main

if __name__ == "__main__":
    main()
