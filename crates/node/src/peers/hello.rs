//! The first thing that each end says inside TLS: its wire version, then its genesis hash.

use std::io;

use rorqual_protocol::WIRE_VERSION;
use rorqual_types::{Chain, Digest};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

pub(super) async fn exchange(stream: &mut (impl AsyncRead + AsyncWrite + Unpin), chain: &Chain) -> io::Result<()> {
    stream.write_all(&[&WIRE_VERSION.to_be_bytes()[..], &chain.hash().0].concat()).await?;
    stream.flush().await?;
    let version = stream.read_u16().await?;
    if version != WIRE_VERSION {
        return Err(io::Error::other(format!(
            "it speaks wire version {version} and this member {WIRE_VERSION}; upgrade the older one"
        )));
    }
    let mut genesis = Digest::default();
    stream.read_exact(&mut genesis.0).await?;
    if genesis != chain.hash() {
        return Err(io::Error::other(format!(
            "its genesis is {genesis} and this member's {}; give both the same genesis.toml",
            chain.hash()
        )));
    }
    Ok(())
}
