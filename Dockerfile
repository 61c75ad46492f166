# Any Debian-like image with Python 3.11 or newer, and its venv module, will do as the base.
# Debian 12 has pg_dump 15, as compose.yaml has Postgres 15: a newer one's dumps would not restore there.
# Without Docker or a registry, make a base with `debootstrap --include=python3,python3-venv,ca-certificates`
# and `buildah add`, and build with `buildah bud --isolation chroot --format docker`.
ARG BASE_IMAGE=docker.io/library/python:3.12-slim-bookworm

FROM ${BASE_IMAGE} AS build
# "[cluster]" adds Dask.
ARG EXTRAS=""
WORKDIR /source
ENV PIP_NO_CACHE_DIR=1
COPY requirements requirements
# The build tools get an environment of their own, which stays out of the image.
RUN case "${EXTRAS}" in \
        "") pins=base ;; \
        "[cluster]") pins=cluster ;; \
        *) echo 'EXTRAS must be empty, or "[cluster]".' >&2; exit 1 ;; \
    esac \
    && python3 -m venv /opt/a2bas && /opt/a2bas/bin/pip install --require-hashes -r "requirements/$pins.txt" \
    && python3 -m venv /opt/build && /opt/build/bin/pip install --require-hashes -r requirements/build.txt
COPY pyproject.toml README.md ./
COPY app app
COPY core core
COPY migrations migrations
# With no index, this fails unless the pins satisfy pyproject.toml.
RUN /opt/build/bin/hatchling build --target wheel \
    && /opt/a2bas/bin/pip install --no-index "$(echo dist/*.whl)${EXTRAS}"

FROM ${BASE_IMAGE}
# For `a2bas backup`.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends postgresql-client \
    && rm -rf /var/lib/apt/lists/*
# OpenShift and the like run an image under any user id, in group 0.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /data a2bas \
    && install -d -o a2bas -g 0 -m 775 /data
COPY --from=build /opt/a2bas /opt/a2bas
# Kernels are compiled for the CPU that runs them, so they are cached in the volume, not in the image.
ENV PATH=/opt/a2bas/bin:$PATH \
    HOME=/data \
    A2BAS_DATABASE_URL=sqlite:////data/a2bas.sqlite3 \
    NUMBA_CACHE_DIR=/data/kernels \
    PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
    CMD ["python", "-I", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/health/ready'); raise SystemExit(c.getresponse().status != 200)"]
# In this form no shell stands between SIGTERM and a2bas, which hands its jobs back before it exits.
ENTRYPOINT ["a2bas"]
CMD ["serve", "--host", "0.0.0.0"]
