import sys

from mpfdist.jobs import main

if __name__ == "__main__":
    sys.exit(main())
