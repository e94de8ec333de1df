# All corrections but that of the geometry, whatever the weight. Each acts only where the data show it.
name: standard
