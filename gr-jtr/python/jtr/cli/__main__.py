"""`python -m jtr.cli` is `jtr`."""

from jtr.cli.main import main

if __name__ == "__main__":
    main()
