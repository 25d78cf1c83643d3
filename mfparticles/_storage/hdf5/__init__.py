"""The file format, as in docs/reference/files.md. It deals in arrays, and nothing else imports h5py."""
