"""From a file's bytes to arrays, a module for each format. They know of no dataset."""
