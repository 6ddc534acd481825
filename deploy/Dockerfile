# From the repository's root:
#   docker build -f deploy/Dockerfile -t registry.example.com/arcgate:0.2.0 .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --no-default-features --bin arcgate
# A checkout made on Windows may not mark the script as executable.
RUN bash deploy/image-root target/release/arcgate /image

# No shell and no package manager: only arcgate, the libraries that it links and the certificate authorities.
FROM scratch
COPY --from=build /image/root /
# A new named volume takes this folder's owner.
COPY --from=build --chown=65532:65532 /image/state /var/lib
ENV PATH=/usr/local/bin
ENV ARCGATE_CONFIG=/etc/arcgate/arcgate.toml
ENV ARCGATE_DATA_DIR=/var/lib/arcgate
ENV ARCGATE_LISTEN=0.0.0.0:8080
# Numeric, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
EXPOSE 8080 9090
HEALTHCHECK --interval=30s --timeout=10s --start-period=10s CMD ["arcgate", "health"]
ENTRYPOINT ["arcgate"]
CMD ["serve"]
