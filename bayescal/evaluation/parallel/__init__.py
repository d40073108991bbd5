"""Runners that share calls among workers.

`pool` runs local processes, whose own side is `start_worker` and `worker`. `executors` and `dask_backend` use
an executor that the user gives. Both kinds send the model once (`serialisation`), and then calls in `chunks`.
"""
