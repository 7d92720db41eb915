# Build from the project's root: docker build --platform linux/amd64 -f docker/Dockerfile -t fecontrol .
# The DOLFINx wheel exists for that platform alone.
# BASE must be a Debian or Ubuntu whose python3 is 3.12 or later.
ARG BASE=debian:trixie-slim
FROM ${BASE}

RUN [ "$(uname -m)" = x86_64 ] || { echo "error: build this image with --platform linux/amd64" >&2; exit 1; }

# Forms are compiled at run time, so the compiler stays. tini passes signals on to the solver.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates gcc libc6-dev passwd python3-dev python3-venv tini \
    && rm -rf /var/lib/apt/lists/*

# For a package index with a private certificate authority: the path of a mounted bundle.
ARG PIP_CERT
COPY pyproject.toml constraints.txt README.md LICENSE /tmp/source/
COPY fecontrol /tmp/source/fecontrol
RUN python3 -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --constraint /tmp/source/constraints.txt "/tmp/source[dolfinx]" \
    && rm -rf /tmp/source \
    && useradd --create-home fecontrol \
    && install -d -o fecontrol /results
COPY demos /demos

# The caches live in /tmp, so that any --user can write them.
ENV PATH=/opt/venv/bin:$PATH XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
USER fecontrol
WORKDIR /results
ENTRYPOINT ["tini", "-g", "--"]
CMD ["python", "/demos/poisson.py"]
