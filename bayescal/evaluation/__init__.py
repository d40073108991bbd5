"""Running the simulator: seeds, batches, failures, the budget, progress, workers and the store."""
