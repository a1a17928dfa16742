"""`python -m torchquad_sym.cli`."""

from .main import main

if __name__ == "__main__":
    main()
