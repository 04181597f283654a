# From the repository's root: docker build -f deploy/Dockerfile -t covey .
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
# A binary in the build context, to use instead of compiling one.
ARG BINARY=
WORKDIR /src
COPY . .
RUN if [ -n "$BINARY" ]; then cp "$BINARY" /covey; else make build && cp target/release/covey /covey; fi

FROM ${RUNTIME_IMAGE}
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/* \
    && install -d -o 65532 -g 65532 -m 0700 /var/lib/covey /etc/covey
COPY --from=build /covey /usr/local/bin/covey
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 8080 9090 7946 7946/udp
ENTRYPOINT ["covey"]
CMD ["--help"]
