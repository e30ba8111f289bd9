import sys

from premov.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
