import sys

from torch_bilevel.cli import main

if __name__ == "__main__":
    sys.exit(main())
