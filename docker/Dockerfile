# From the repository's root: docker build -f docker/Dockerfile -t medmatch:0.8.0 .
FROM python:3.11.13-slim-bookworm

# Some of KubeRay's health checks call wget. Finding the empty bootstrap file in its home, Ray does
# not probe cloud metadata addresses.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends "wget=1.21.3-*" \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --no-log-init --uid 10001 --create-home medmatch \
    && echo '{}' >/home/medmatch/ray_bootstrap_config.yaml

# Left out are the packages' own tests, Ray's Java and reinforcement learning, and Arrow's headers
# and Flight server. The rest is compiled now, because a read-only root cannot do that later.
WORKDIR /usr/local/lib/python3.11/site-packages
RUN --mount=type=bind,source=docker/requirements.txt,target=/requirements.txt \
    pip install --no-cache-dir --no-deps --no-compile --only-binary :all: -r /requirements.txt \
    && find matplotlib numba numpy pandas pyarrow rdata scipy xarray \
        -type d -name tests -prune -exec rm -r {} + \
    && rm -r ray/jars ray/rllib pyarrow/include pyarrow/*flight* \
    && python -c 'import compileall; compileall.compile_dir(".", quiet=1)'
RUN --mount=type=bind,target=/source,rw \
    pip install --no-cache-dir --no-deps /source && pip check

# All that is written goes to /tmp or to the run folder, so the root can be read-only.
ENV HOME=/home/medmatch \
    NUMBA_CACHE_DIR=/tmp/numba \
    MPLCONFIGDIR=/tmp/matplotlib \
    XDG_CACHE_HOME=/tmp/cache \
    RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=""
USER 10001:10001
WORKDIR /tmp
CMD ["medmatch", "--help"]
