import sys

from segnn_ocp.cli import main

if __name__ == "__main__":
    sys.exit(main())
