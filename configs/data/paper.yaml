# Presets use the paper's images, fetched once or found in $LDDMM_DATA.
source: paper
