"""A sweep as one table: `python -m experiments.gather DIR`."""

from lddmm_torch.app.gather import main

if __name__ == "__main__":
    main()
