"""Files that hold arrays by name: NumPy, MATLAB, HDF5 and BART."""
