"""Calibration through an emulator of the simulator. `method` picks one of two, and makes the result.

The global emulator is for a few parameters. The simulator is run in batches, called waves. The first is a
space-filling design over the prior. Then it repeats:

1. Put the outputs of all runs so far on a scale that suits regression (`training`).
2. Fit Gaussian processes to them, and a classifier to where runs fail (`surrogate`, `boundary`). The regression itself
   is in `bayescal.surrogates.gaussian_process`.
3. Sample the emulated posterior, with the emulator's variance added to that of the data (`posterior`).
4. Choose the next wave: posterior draws to test the emulator, and points where it is uncertain (`design`).
5. Predict that wave, run it, and compare the two (`validation`).

`waves` holds this loop and its stopping rule: start reading there.

The local emulator (`local`) is for more parameters, many runs or large noise. It regresses only the runs near each
mode, and is tested by `held_back`. `local_waves` is its loop with a simulator, and `table` its one pass without.
`locating` finds the modes among earlier runs.

Either ends in an `answer`, to which `optimum` adds the point estimate, and `outputs` the outputs at the draws.
Throughout, `x` has a row for each parameter set on the user's scale, and normal scores are the same sets transformed
so that the prior is standard normal.
"""
