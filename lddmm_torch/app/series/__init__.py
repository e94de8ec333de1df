"""The program's series: a moving object, from a few views a frame."""
