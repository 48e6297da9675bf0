# Dask workers as SGE jobs:  liftrom run STUDY --cluster sge.yaml
# Other keys go to dask_jobqueue.SGECluster as they stand.
kind: sge
jobs: 4                  # a fixed cluster; for an adaptive one, give minimum and maximum instead
cores: 8                 # of one job; each core gets a worker
memory: 32GB             # of one job; block sizes follow memory / cores
walltime: "04:00:00"     # of one job; a longer study gets new jobs
log_directory: logs
resource_spec: m_mem_free=4G
job_extra_directives: ["-S /bin/bash", "-pe smp 8"]   # the shell, and the parallel environment of your site
# queue: normal          # the queue
# interface: ib0         # the network between scheduler and workers
# job_script_prologue: ["module load python"]
# security: false        # TLS is on unless you say so
# shared_temp_directory: ~/scratch   # where the jobs read the TLS keys; by default the current folder
# scheduler_options: {dashboard_address: "127.0.0.1:8787"}   # by default, any free port on loopback
