# The geometry that the scan or case file holds; parallel beam if it holds none.
name: file
