# Dask workers as PBS jobs:  liftrom run STUDY --cluster pbs.yaml
# Other keys go to dask_jobqueue.PBSCluster as they stand.
kind: pbs
minimum: 0               # an adaptive cluster; for a fixed one, give jobs instead
maximum: 8
cores: 8                 # of one job; each core gets a worker
memory: 32GB             # of one job; block sizes follow memory / cores
walltime: "04:00:00"     # of one job; a longer study gets new jobs
log_directory: logs
# queue: normal          # the queue
# interface: ib0         # the network between scheduler and workers
# job_script_prologue: ["module load python"]
# security: false        # TLS is on unless you say so
# shared_temp_directory: ~/scratch   # where the jobs read the TLS keys; by default the current folder
# scheduler_options: {dashboard_address: "127.0.0.1:8787"}   # by default, any free port on loopback
