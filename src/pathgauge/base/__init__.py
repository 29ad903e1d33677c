"""What every other package uses: errors, units, text and the shape of a result."""
