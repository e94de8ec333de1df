// A source of its own, so that setup.py can compile the library once more with other flags.
#include "warp.cpp"
