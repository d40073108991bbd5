"""SIMEST on the tumour recurrence model, from the start at which its authors' search failed."""

import bayescal as bc

GENERATING = {"alpha": 0.31, "b": 0.23e-8, "a": 0.17e-9, "lam": 0.003}
START = {"alpha": 0.93, "b": 0.69e-8, "a": 0.51e-9, "lam": 0.003}

problem = bc.models.recurrence("SM")
# A search can stop on level ground, so keep the best of three. Times alone leave a ridge in alpha, b and a,
# so expect a warning that says so.
fits = [bc.calibrate(problem, "rsm", objective="s1", start=START, max_runs=2000, seed=seed) for seed in (1, 2, 3)]
result = min(fits, key=lambda fit: fit["posterior"].attrs["objective_value"])

for title, params in {"start": START, "estimate": result}.items():
    verdict = bc.simest.distinguish(problem, params, GENERATING, seed=1)
    print(
        f"S1 at the {title}, less S1 at the generating values: {verdict.difference:.1f} "
        f"(noise sd {verdict.sd:.1f}, from {verdict.n:,} patients)"
    )
