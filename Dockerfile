# Any Debian image with Python 3.11 or later in its archive.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS runtime
# libleveldb1d serves a plyvel that was built from source; its wheels carry their own copy.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates libleveldb1d python3 \
    && rm -rf /var/lib/apt/lists/*

FROM runtime AS build
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ libleveldb-dev python3-dev python3-venv \
    && python3 -m venv /opt/dnscache
WORKDIR /source
COPY pyproject.toml setup.py README.md LICENSE ./
COPY dnscache dnscache
# Comma-separated, such as dnssec,metrics or all.
ARG EXTRAS=
# Packages to build from source although they have a wheel, such as plyvel. pip reads it.
ARG PIP_NO_BINARY=
RUN USE_MYPYC=1 /opt/dnscache/bin/pip install --no-cache-dir ".${EXTRAS:+[$EXTRAS]}" \
    && /opt/dnscache/bin/pip uninstall --yes pip setuptools

FROM runtime
COPY --from=build /opt/dnscache /opt/dnscache
RUN ln -s /opt/dnscache/bin/dnscache /usr/local/bin/dnscache \
    && groupadd --gid 10053 dnscache \
    && useradd --uid 10053 --gid 10053 --no-log-init --home-dir /nonexistent --shell /usr/sbin/nologin dnscache \
    && install -d -o dnscache -g dnscache -m 0700 /var/lib/dnscache
# A number, so that Kubernetes can tell that it is not root.
USER 10053:10053
# pip succeeds even when the hit loop does not compile. The image must not.
RUN dnscache --check --hit-loop compiled 127.0.0.1:5053 127.0.0.1:9053 /var/lib/dnscache
ENV DNSCACHE_LISTEN=0.0.0.0:5053 DNSCACHE_DB=/var/lib/dnscache
VOLUME /var/lib/dnscache
EXPOSE 5053/udp 5053/tcp
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s CMD dnscache stats --running "$DNSCACHE_DB"
ENTRYPOINT ["dnscache"]
