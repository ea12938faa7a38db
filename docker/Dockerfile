# From the repository's root: docker build -f docker/Dockerfile -t medmatch:0.3.0 .
FROM python:3.11.13-slim-bookworm

# Some of KubeRay's health checks call wget. Finding the empty bootstrap file in its home, Ray does
# not probe cloud metadata addresses.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends "wget=1.21.3-*" \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --no-log-init --uid 10001 --create-home medmatch \
    && echo '{}' >/home/medmatch/ray_bootstrap_config.yaml

RUN --mount=type=bind,source=docker/requirements.txt,target=/requirements.txt \
    pip install --no-cache-dir --no-deps --only-binary :all: --requirement /requirements.txt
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
