"""The library's entries. Each checks its inputs, builds a task, and calls the one solver."""
