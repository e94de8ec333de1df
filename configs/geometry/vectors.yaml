# Free views in ASTRA's vector layout; needs geometry.vectors=FILE.
name: vectors
