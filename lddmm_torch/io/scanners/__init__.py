"""One reader for each layout in which scanners and beamlines save a scan. `io.scan_formats` chooses among them."""
