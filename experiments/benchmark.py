"""Speed and accuracy on this machine: `python -m experiments.benchmark`."""

from lddmm_torch.benchmark.cli import main

if __name__ == "__main__":
    main()
