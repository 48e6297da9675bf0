#!/bin/bash
# A whole study as one Slurm job, which needs no open terminal. The arguments are those of `liftrom run`:
#   sbatch study.sbatch STUDY                        workers on this job's cores
#   sbatch -c 2 --mem 8G study.sbatch STUDY --cluster slurm.yaml    workers in further jobs
# The second needs a site that lets a job submit jobs.

#SBATCH --job-name=liftrom
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8           # each core gets a worker
#SBATCH --mem=32G                   # the workers share 80% of it, and block sizes follow
#SBATCH --time=12:00:00
#SBATCH --output=liftrom-%j.log
#SBATCH --open-mode=append          # one log for all attempts
#SBATCH --requeue                   # after pre-emption or a dead node, the study resumes from its store
#SBATCH --signal=B:USR1@120         # a warning to this script, two minutes before the wall time

# The job inherits your PATH. If liftrom is not on it:
# module load python
# source /path/to/.venv/bin/activate

# Prefect's SQLite file does not belong on a network file system, so by default its records end with the job.
# To keep them, set PREFECT_API_URL to a server that the nodes can reach.
if [[ -z $PREFECT_HOME$PREFECT_API_URL ]]; then
    PREFECT_HOME=$(mktemp -d) && export PREFECT_HOME && trap 'rm -rf "$PREFECT_HOME"' EXIT
fi

# At the warning, go back into the queue, at most 10 times. The run then stops as at Ctrl-C.
again() {
    if (( ${SLURM_RESTART_COUNT:-0} < 10 )); then
        scontrol requeue "$SLURM_JOB_ID"
    fi
}
trap again USR1
# Slurm ends a job with SIGTERM. Stay until the run has cancelled its own jobs.
trap : TERM

# In the background, since bash handles a signal only while it waits.
liftrom run "$@" &
run=$!
while kill -0 "$run" 2> /dev/null; do
    wait "$run"
done
wait "$run"
