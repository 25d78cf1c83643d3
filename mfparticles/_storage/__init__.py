"""Episodes in HDF5 files. Nothing outside this package imports h5py. The format is specified in docs/storage.md."""
