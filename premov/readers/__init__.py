"""File readers: bytes to arrays, one module per format. They know nothing of datasets."""
