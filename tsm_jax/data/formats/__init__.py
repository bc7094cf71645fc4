"""One reader for each format. Each gives raw cells and what its file declares of every column, as a `Table`."""
