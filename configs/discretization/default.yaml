# The library's defaults.
paper: false
