# Every option, with its type and default, is in lddmm_torch/app/schema.py and docs/reference/options.md.
defaults:
  - lddmm_torch_schema
  - data: drawn
  - geometry: file
  - series: null
  - projector: torch
  - pde: transport
  - distance: ncc
  - corrections: auto
  - regularizer: curvature
  - solver: gauss_newton
  - discretization: default
  - _self_
  - override hydra/job_logging: none

hydra:
  job:
    name: lddmm-torch
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S_%f}
  callbacks:
    sweep:
      _target_: lddmm_torch.app.cli.Sweep
  help:
    header: |
      Template-based reconstruction from few X-ray projections.

        lddmm-torch +exp=hands pde=continuity regularizer.weight=20
        lddmm-torch data.template=before.tif data.sinogram=now.tif data.angles=angles.txt
        lddmm-torch series=stack data.template=before.tif data.sinogram=frames.npy data.angles=angles.csv
