"""The paper's experiments: `python -m experiments.reproduce out=DIR`."""

from lddmm_torch.app.reproduce import main

if __name__ == "__main__":
    main()
