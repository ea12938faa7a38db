# A head and workers on one machine, on a network with no way out. See docs/how-to/cluster.md.
name: medmatch

x-node: &node
  image: medmatch:0.8.0
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: ["/tmp:mode=1777"]
  shm_size: 512m
  environment:
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?Set it to a long random secret}

services:
  head:
    <<: *node
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command: ray start --head --block --port=6379 --num-cpus=0 --object-store-memory=268435456
    volumes:
      - ${STUDY:?Set it to the folder that holds job.toml}:/mnt/data:ro
      - ${RUNS:?Set it to a folder that user 10001 can write}:/mnt/runs
    healthcheck:
      test: [CMD, ray, status]
      interval: 15s
      timeout: 15s
      retries: 8

  worker:
    <<: *node
    command: ray start --block --address=head:6379 --num-cpus=2 --object-store-memory=268435456
    pull_policy: never
    restart: unless-stopped
    depends_on:
      head:
        condition: service_healthy
    deploy:
      replicas: 2

networks:
  default:
    internal: true
