"""One reconstruction, or a sweep: `python -m experiments.run +exp=hands`."""

from lddmm_torch.app.cli import main

if __name__ == "__main__":
    main()
