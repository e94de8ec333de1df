"""Speed and accuracy on this machine: `python -m experiments.benchmark`."""

from benchmark.cli import main

if __name__ == "__main__":
    main()
