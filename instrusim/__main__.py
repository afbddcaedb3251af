"""`python -m instrusim` is the command `instrusim`."""

from instrusim.cli import main

if __name__ == "__main__":
    main()
