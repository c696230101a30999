"""The file formats that hold a matrix, one to a module."""
