# The one image: `cuttle` (every daemon, the CSI plugin and the command line) and `cuttle-operator`.
# To use binaries built outside, pass `--build-context programs=FOLDER`.
FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/source/target \
    cargo build --release --locked --package cuttle --package cuttle-operator \
    && install -Ds -t /programs target/release/cuttle target/release/cuttle-operator

FROM scratch AS programs
COPY --from=build /programs /

FROM docker.io/library/debian:bookworm-slim
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends e2fsprogs xfsprogs \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
COPY --from=programs /cuttle /cuttle-operator /usr/local/bin/
COPY LICENSE /usr/share/doc/cuttle/
# Binaries built on a system with a newer C library fail here, and not in a pod.
RUN cuttle --version && cuttle-operator --version
LABEL org.opencontainers.image.title=Cuttle \
    org.opencontainers.image.description="Distributed storage for Kubernetes" \
    org.opencontainers.image.licenses=Apache-2.0
USER 65532:65532
ENTRYPOINT ["cuttle"]
