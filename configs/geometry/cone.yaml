# Circular cone beam with a flat detector; needs source_distance and detector_distance.
name: cone
