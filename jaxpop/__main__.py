"""`python -m jaxpop` is the command `jaxpop`."""

from jaxpop.cli import main

if __name__ == "__main__":
    main()
