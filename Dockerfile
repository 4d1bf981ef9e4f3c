# Any Debian 12 image will do. Its Python is the version that constraints.txt was made with.
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BASE_IMAGE} AS runtime
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates python3 \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb

FROM runtime AS build
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb \
    && python3 -m venv /opt/sketchd
WORKDIR /src
COPY . .
# As a variable, the constraints also reach the environment in which pip builds the kernels.
RUN PIP_CONSTRAINT=/src/constraints.txt /opt/sketchd/bin/pip install --no-cache-dir '.[kafka,postgres]' \
    && /opt/sketchd/bin/pip uninstall --yes pip setuptools
# setup.py goes on without a kernel that does not compile. An image must not.
RUN /opt/sketchd/bin/python -I -c 'import sketchcore.kernels._native, app.kernels._native'

FROM runtime
RUN groupadd --gid 10001 sketchd \
    && useradd --uid 10001 --gid 10001 --no-log-init --home-dir /data --shell /usr/sbin/nologin sketchd \
    && install -d -o 10001 -g 10001 -m 700 /data
COPY --from=build /opt/sketchd /opt/sketchd
COPY scripts/healthcheck.py /opt/sketchd/healthcheck.py
# The checkout's umask may be strict, and COPY sets a mode only under BuildKit.
RUN chmod 644 /opt/sketchd/healthcheck.py
ENV PATH=/opt/sketchd/bin:${PATH}
# On this address the server refuses to start without a token.
ENV SKETCHD_HOST=0.0.0.0 SKETCHD_PORT=8000 SKETCHD_DATA_DIR=/data
USER 10001:10001
WORKDIR /data
VOLUME ["/data"]
# Only HTTP, since some proxies choose among exposed ports. SKETCHD_REDIS_PORT needs just `-p`.
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s --retries=3 \
    CMD ["python", "-I", "/opt/sketchd/healthcheck.py"]
# No shell in between, so that SIGTERM reaches the server.
ENTRYPOINT ["sketchd"]
CMD ["serve"]
