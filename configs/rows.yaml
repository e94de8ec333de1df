# The reconstructions of the paper's figures, for `python -m experiments.reproduce`.
# The settings were chosen row by row against the known truth, as in the paper. Besides the weight, a row may set
# time_weight, l2_weight, interpolation, subdivisions, affine, solver and discretization.
brain_noise00_diffusion: {case: brain_noise00, pde: transport, distance: ncc, regularizer: diffusion, published_ssim: 0.920,
  weight: 2000, discretization: {steps: 1, velocity_cells: 24}}
brain_noise05_diffusion: {case: brain_noise05, pde: transport, distance: ncc, regularizer: diffusion, published_ssim: 0.867,
  weight: 15000, discretization: {steps: 1, velocity_cells: 24}}
brain_noise10_diffusion: {case: brain_noise10, pde: transport, distance: ncc, regularizer: diffusion, published_ssim: 0.798,
  weight: 45000, affine: false, discretization: {steps: 1, velocity_cells: 24}}
brain_noise00_curvature: {case: brain_noise00, pde: transport, distance: ncc, regularizer: curvature, published_ssim: 0.955,
  weight: 4, time_weight: 1000, l2_weight: 1000, affine: false, discretization: {steps: 1, velocity_cells: 24}}
brain_noise05_curvature: {case: brain_noise05, pde: transport, distance: ncc, regularizer: curvature, published_ssim: 0.897,
  weight: 15, time_weight: 4000, l2_weight: 4000, interpolation: linear, affine: false, discretization: {steps: 1, velocity_cells: 24}}
brain_noise10_curvature: {case: brain_noise10, pde: transport, distance: ncc, regularizer: curvature, published_ssim: 0.823,
  weight: 45, time_weight: 4000, l2_weight: 4000, affine: false, discretization: {steps: 1}}
brain_noise00_third_order: {case: brain_noise00, pde: transport, distance: ncc, regularizer: third_order, published_ssim: 0.950,
  weight: 0.007, time_weight: 1000000, l2_weight: 1000000, discretization: {steps: 1, velocity_cells: 24}}
brain_noise05_third_order: {case: brain_noise05, pde: transport, distance: ncc, regularizer: third_order, published_ssim: 0.901,
  weight: 0.03, time_weight: 3000000, l2_weight: 3000000, affine: false, discretization: {steps: 1, velocity_cells: 24}}
brain_noise10_third_order: {case: brain_noise10, pde: transport, distance: ncc, regularizer: third_order, published_ssim: 0.798,
  weight: 0.13, time_weight: 300000, l2_weight: 300000, affine: false, discretization: {steps: 1}}
hands_ncc_transport: {case: hands_noise05, pde: transport, distance: ncc, regularizer: curvature, published_ssim: 0.562,
  weight: 100, time_weight: 5, l2_weight: 5, interpolation: linear, discretization: {steps: 1, velocity_cells: 24}}
hands_ssd_transport: {case: hands_noise05, pde: transport, distance: ssd, regularizer: curvature, published_ssim: 0.568,
  weight: 110000, time_weight: 40, l2_weight: 40, interpolation: linear, affine: false}
hands_ncc_continuity: {case: hands_noise05, pde: continuity, distance: ncc, regularizer: curvature, published_ssim: 0.555,
  weight: 250, time_weight: 5, l2_weight: 5, discretization: {steps: 1, velocity_cells: 24}}
hnsp_continuity_third_order: {case: hnsp_noise05, pde: continuity, distance: ncc, regularizer: third_order, published_ssim: 0.910,
  weight: 30, subdivisions: 1, time_weight: 1000000, l2_weight: 1000000, discretization: {steps: 1, velocity_cells: 24}}
hnsp_continuity_curvature: {case: hnsp_noise05, pde: continuity, distance: ncc, regularizer: curvature, published_ssim: 0.753,
  weight: 6000, subdivisions: 1, time_weight: 10000, l2_weight: 10000, discretization: {steps: 1, velocity_cells: 24}}
hnsp_continuity_diffusion: {case: hnsp_noise05, pde: continuity, distance: ncc, regularizer: diffusion, published_ssim: 0.560,
  weight: 1500000, subdivisions: 1, discretization: {steps: 1, velocity_cells: 24}}
hnsp_transport_third_order: {case: hnsp_noise05, pde: transport, distance: ncc, regularizer: third_order, published_ssim: 0.913,
  weight: 15, time_weight: 1000000, l2_weight: 1000000, discretization: {steps: 1, velocity_cells: 24}}
hnsp_transport_curvature: {case: hnsp_noise05, pde: transport, distance: ncc, regularizer: curvature, published_ssim: 0.912,
  weight: 1500, time_weight: 10000, l2_weight: 10000, discretization: {steps: 1, velocity_cells: 24}}
hnsp_transport_diffusion: {case: hnsp_noise05, pde: transport, distance: ncc, regularizer: diffusion, published_ssim: 0.580,
  weight: 500000, discretization: {steps: 1, velocity_cells: 24}}
disk_transport: {case: disk_noise05, pde: transport, distance: ncc, regularizer: third_order, published_ssim: 0.880,
  weight: 0.012, time_weight: 1000000, l2_weight: 1000000, discretization: {steps: 1}}
disk_continuity: {case: disk_noise05, pde: continuity, distance: ncc, regularizer: third_order, published_ssim: 0.922,
  weight: 0.05, time_weight: 8000000, l2_weight: 8000000, discretization: {steps: 1}}
lotus: {case: lotus, pde: transport, distance: ncc, regularizer: curvature, published_ssim: 0.984,
  weight: 30, time_weight: 10000, l2_weight: 10000, discretization: {steps: 1, velocity_cells: 24}}
walnut: {case: walnut, pde: transport, distance: ncc, regularizer: curvature, published_ssim: 0.992,
  weight: 15, time_weight: 10000, l2_weight: 10000, discretization: {steps: 1}}
mice3d: {case: mice_noise05, pde: transport, distance: ssd, regularizer: curvature, published_ssim: 0.887,
  weight: 30, affine: false, discretization: {padding: 0.15, velocity_cells: 20, particles: 32}}
