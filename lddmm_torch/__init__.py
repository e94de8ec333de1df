"""Template-based image reconstruction from few X-ray projections."""
