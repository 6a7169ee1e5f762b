# From the top of the repository: docker build -f docker/Dockerfile -t sparkgres .
# With --target python, the image can run clients' Python functions.
# The binary needs a C library at least as new as the build image's.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
ARG PROFILE=release
ARG CARGO_TARGET_DIR=/cache/target
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY proto proto
COPY python python
COPY server server
RUN --mount=type=cache,target=/cache \
    cargo install --locked --path server --profile "${PROFILE}" --root /out

FROM ${RUNTIME_IMAGE} AS plain
LABEL org.opencontainers.image.title="sparkgres" \
      org.opencontainers.image.description="A Spark Connect server for PostgreSQL" \
      org.opencontainers.image.licenses="Apache-2.0"
# Root certificates serve sslrootcert=system and S3, and GSSAPI is loaded for Kerberos logins.
# Debian withdraws a version when it fixes it, so none is pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates libgssapi-krb5-2 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --create-home --shell /usr/sbin/nologin sparkgres
COPY LICENSE /usr/share/doc/sparkgres/LICENSE
COPY --from=build /out/bin/sparkgres /usr/local/bin/sparkgres
USER 10001:10001
WORKDIR /home/sparkgres
# On this address the server starts only with SPARKGRES_TOKEN or SPARKGRES_ALLOW_ANONYMOUS.
ENV SPARKGRES_LISTEN=0.0.0.0:15002
EXPOSE 15002
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["sparkgres", "health"]
ENTRYPOINT ["sparkgres"]
CMD ["serve"]

FROM plain AS python
# Clients need the same minor version of Python. For another than Debian's, set RUNTIME_IMAGE to an
# image that has it, such as python:3.13-slim-bookworm.
ARG PYTHON_PACKAGES="pyspark-client==4.2.1 pandas<3 psycopg[binary]"
USER 0:0
# hadolint ignore=DL3008,DL3013,SC2086
RUN if ! command -v python3; then \
        apt-get update && apt-get install --yes --no-install-recommends python3-venv; \
    fi \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/python \
    && set -f \
    && /opt/python/bin/pip install --no-cache-dir ${PYTHON_PACKAGES}
USER 10001:10001
ENV PATH=/opt/python/bin:${PATH}

FROM plain
