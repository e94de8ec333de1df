# The reconstructions of the paper's figures, for `python -m experiments.reproduce`.
# The settings were chosen row by row against the known truth, as in the paper. A row may also set time_weight, l2_weight,
# affine, solver: {...} and discretization: {...}; what it leaves out is the library's default.
brain_noise00_diffusion: {case: brain_noise00, pde: transport, distance: ncc, regularizer: diffusion, published_ssim: 0.920, weight: 4000}
brain_noise05_diffusion: {case: brain_noise05, pde: transport, distance: ncc, regularizer: diffusion, published_ssim: 0.867, weight: 8000}
brain_noise10_diffusion: {case: brain_noise10, pde: transport, distance: ncc, regularizer: diffusion, published_ssim: 0.798, weight: 180000}
brain_noise00_curvature: {case: brain_noise00, pde: transport, distance: ncc, regularizer: curvature, published_ssim: 0.955, weight: 5}
brain_noise05_curvature: {case: brain_noise05, pde: transport, distance: ncc, regularizer: curvature, published_ssim: 0.897, weight: 50}
brain_noise10_curvature: {case: brain_noise10, pde: transport, distance: ncc, regularizer: curvature, published_ssim: 0.823, weight: 110}
brain_noise00_third_order: {case: brain_noise00, pde: transport, distance: ncc, regularizer: third_order, published_ssim: 0.950, weight: 0.008}
brain_noise05_third_order: {case: brain_noise05, pde: transport, distance: ncc, regularizer: third_order, published_ssim: 0.901, weight: 0.02}
brain_noise10_third_order: {case: brain_noise10, pde: transport, distance: ncc, regularizer: third_order, published_ssim: 0.798, weight: 1}
hands_ncc_transport: {case: hands_noise05, pde: transport, distance: ncc, regularizer: curvature, published_ssim: 0.562, weight: 300}
hands_ssd_transport: {case: hands_noise05, pde: transport, distance: ssd, regularizer: curvature, published_ssim: 0.568, weight: 2200}
hands_ncc_continuity: {case: hands_noise05, pde: continuity, distance: ncc, regularizer: curvature, published_ssim: 0.555, weight: 500}
hnsp_continuity_third_order: {case: hnsp_noise05, pde: continuity, distance: ncc, regularizer: third_order, published_ssim: 0.910, weight: 20}
hnsp_continuity_curvature: {case: hnsp_noise05, pde: continuity, distance: ncc, regularizer: curvature, published_ssim: 0.753, weight: 200}
hnsp_continuity_diffusion: {case: hnsp_noise05, pde: continuity, distance: ncc, regularizer: diffusion, published_ssim: 0.560, weight: 500000}
hnsp_transport_third_order: {case: hnsp_noise05, pde: transport, distance: ncc, regularizer: third_order, published_ssim: 0.913, weight: 100}
hnsp_transport_curvature: {case: hnsp_noise05, pde: transport, distance: ncc, regularizer: curvature, published_ssim: 0.912, weight: 1000}
hnsp_transport_diffusion: {case: hnsp_noise05, pde: transport, distance: ncc, regularizer: diffusion, published_ssim: 0.580, weight: 500000}
disk_transport: {case: disk_noise05, pde: transport, distance: ncc, regularizer: third_order, published_ssim: 0.880, weight: 20}
disk_continuity: {case: disk_noise05, pde: continuity, distance: ncc, regularizer: third_order, published_ssim: 0.922, weight: 20}
lotus: {case: lotus, pde: transport, distance: ncc, regularizer: curvature, published_ssim: 0.984, weight: 100}
walnut: {case: walnut, pde: transport, distance: ncc, regularizer: curvature, published_ssim: 0.992, weight: 50}
mice3d: {case: mice_noise05, pde: transport, distance: ssd, regularizer: curvature, published_ssim: 0.887, weight: 5}
