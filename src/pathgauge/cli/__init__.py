"""One module per command: parse, call the API, hand the result to `output`."""
