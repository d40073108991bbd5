#!/bin/sh
# Calibrate, and submit a job array of TASKS tasks for each round.
last=""
while true; do
    message=$(bayescal run study.toml)
    status=$?
    printf '%s\n' "$message"
    [ "$status" -eq 4 ] || exit "$status"
    request=$(printf '%s\n' "$message" | sed -n 's/^Round [0-9]* needs [^:]*: //p')
    if [ "$request" = "$last" ]; then
        echo "The last array gave no answers. See the logs in work/." >&2
        exit 1
    fi
    last=$request
    sbatch --wait --array="1-${TASKS:-10}" task.sh "$request"
done
