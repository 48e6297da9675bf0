# Studies launched from the Prefect UI. With PREFECT_API_URL set to your server:
#   prefect worker start --pool liftrom --type process --install-policy never
#   prefect deploy --all --no-prompt --prefect-file deploy/prefect.yaml
name: liftrom

# Relative paths of studies and stores start here. liftrom is installed, so no code is fetched.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $PWD }}"

deployments:
  - &study
    name: study
    description: Run or resume a whole study.
    entrypoint: liftrom.flows.deployments.launch_study
    work_pool: { name: liftrom }
    parameters: { study: klein-gordon-2d }
  - <<: *study
    name: sweep
    description: Only solve the full model for each parameter point.
    parameters: { study: klein-gordon-2d, until: sweep }
  - <<: *study
    name: bases
    description: Build the bases and the reduced operators.
    parameters: { study: klein-gordon-2d, until: bases }
  - <<: *study
    name: evaluation
    description: Run the reduced models and compare them.
    parameters: { study: klein-gordon-2d, until: evaluation }
