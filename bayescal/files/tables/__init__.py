"""From a sheet of cells to targets."""
