import sys

from starris_lab.command.cli import main

if __name__ == "__main__":
    sys.exit(main())
