# An image with all three programs. For a sidecar alone, on Linux, `crackbox image` is quicker.
ARG BUILDER=rust:1.95-bookworm
ARG BASE=debian:bookworm-slim

FROM $BUILDER AS build
WORKDIR /source
COPY . .
RUN cargo build --profile dist --locked

# The Go original's Compose files name no user for crackbox and give it a folder of root's, so `--target original` is root.
FROM $BASE AS original
# They check health with wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/dist/crackbox /source/target/dist/proxyd /source/target/dist/arizuko /usr/local/bin/
RUN install -d -o 65532 -g 65532 /data /public
ENV XDG_STATE_HOME=/data
ENTRYPOINT ["crackbox"]
CMD ["serve", "--listen", ":3128"]

FROM original
USER 65532:65532
