use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result};
use rorqual_enclave::{Address, SOFTWARE_WARNING, Server};

#[derive(clap::Args)]
pub struct Args {
    /// Where to wait for the host: unix:PATH or tcp:HOST:PORT. Whoever can connect can use up the enclave's rounds
    #[arg(long, value_name = "ADDRESS", required_unless_present = "stdin")]
    listen: Option<Address>,
    /// Serve the socket on standard input, and end when it closes
    #[arg(long, hide = true, conflicts_with = "listen")]
    stdin: bool,
}

pub fn run(args: Args) -> Result<()> {
    let server = Server::new()?;
    let Some(address) = args.listen else { return serve_parent(&server) };
    let announce = || eprintln!("enclave listening on {address}\nwarning: {SOFTWARE_WARNING}");
    server.listen(&address, announce).with_context(|| format!("cannot listen on {address}; free it or choose another"))
}

fn serve_parent(server: &Server) -> Result<()> {
    let error = server.serve(UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?));
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => Ok(()),
        _ => Err(error).context("the enclave lost its host"),
    }
}
