import sys

from torch_bls.cli import main

if __name__ == "__main__":
    sys.exit(main())
