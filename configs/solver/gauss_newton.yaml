# Multilevel Gauss-Newton with the library's defaults.
tolerance: null
