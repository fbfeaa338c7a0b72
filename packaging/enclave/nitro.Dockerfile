# The Nitro image's root file system and command line. Build it with target/enclave as the context.
FROM scratch
COPY rorqual-enclave /rorqual-enclave
CMD ["/rorqual-enclave", "--platform", "nitro", "--listen", "vsock:4294967295:7100"]
