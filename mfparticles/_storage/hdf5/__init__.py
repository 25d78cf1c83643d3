"""The file format, as docs/storage.md specifies it. It deals in arrays, and nothing else imports h5py."""
