# The ASTRA toolbox.
name: astra
