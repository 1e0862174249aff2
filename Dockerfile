FROM rust:1.95-bookworm AS build
WORKDIR /build
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/build/target \
    cargo build --locked --release --bin dashsplice && cp target/release/dashsplice /dashsplice

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates ffmpeg \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 65532 -g 65532 /var/lib/dashsplice
COPY --from=build /dashsplice /usr/local/bin/dashsplice

# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
# The admin port stays on loopback until it is given an address and a token.
ENV DASHSPLICE_LISTEN=0.0.0.0:8080 \
    DASHSPLICE_RULES=/etc/dashsplice/rules \
    DASHSPLICE_DATA_DIR=/var/lib/dashsplice
EXPOSE 8080
ENTRYPOINT ["/usr/local/bin/dashsplice"]
CMD ["serve"]
