# NOT RUN: no container engine has built this file. It passes hadolint.
# From the repository's root: docker build -f packaging/Dockerfile -t rorqual:0.1.0 .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release -p rorqual

FROM debian:bookworm-slim
RUN groupadd --gid 10001 rorqual \
    && useradd --uid 10001 --gid 10001 --no-log-init --home-dir /var/lib/rorqual --shell /usr/sbin/nologin rorqual \
    && install -d -o rorqual -g rorqual -m 700 /var/lib/rorqual
COPY --from=build /source/target/release/rorqual /usr/local/bin/
COPY LICENSE /usr/share/doc/rorqual/
USER 10001:10001
WORKDIR /var/lib/rorqual
VOLUME /var/lib/rorqual
# The first port is for peers, and the second is for clients.
EXPOSE 7000 7001
ENTRYPOINT ["rorqual"]
CMD ["run", "/var/lib/rorqual/member"]
