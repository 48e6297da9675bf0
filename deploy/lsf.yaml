# Dask workers as LSF jobs:  liftrom run STUDY --cluster lsf.yaml
# Other keys go to dask_jobqueue.LSFCluster as they stand.
kind: lsf
jobs: 4                  # a fixed cluster; for an adaptive one, give minimum and maximum instead
cores: 8                 # of one job; each core gets a worker
memory: 32GB             # of one job; block sizes follow memory / cores
walltime: "04:00"        # of one job; a longer study gets new jobs
log_directory: logs
lsf_units: mb            # LSF_UNIT_FOR_LIMITS of your site
use_stdin: true          # LSF reads a script's directives only from standard input
# queue: normal          # the queue
# interface: ib0         # the network between scheduler and workers
# job_script_prologue: ["module load python"]
# security: false        # TLS is on unless you say so
# shared_temp_directory: ~/scratch   # where the jobs read the TLS keys; by default the current folder
# scheduler_options: {dashboard_address: "127.0.0.1:8787"}   # by default, any free port on loopback
