"""The strain of a run: its options, maps, files, tables and picture."""
