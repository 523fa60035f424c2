"""Runs one experiment: python train.py --config configs/quickstart.py"""

import sys

from eegjax.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
