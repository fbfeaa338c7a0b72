//! The first thing that each end says inside TLS: its wire version, then the hash of its era. If the hashes differ, an
//! end that knows the other's as an earlier one sends the changes since, and the link ends. If they are equal, the
//! dialler adds a number of 8 bytes that tells its process from any other with its key.

use std::io;

use rorqual_protocol::WIRE_VERSION;
use rorqual_types::{Chain, Digest, codec};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::latest_era::LatestEra;
use crate::util::frames::read_body;

/// This is over three times what a change of the largest committee needs.
const MAX_CHANGE_BYTES: usize = 1 << 20;

pub(super) fn greeting(chain: &Chain) -> Vec<u8> {
    [&WIRE_VERSION.to_be_bytes()[..], &chain.hash().0].concat()
}

/// Greets the other end, and succeeds only if both are in `chain`'s era. If the other proves a later era, `latest_era`
/// advances to it.
pub(super) async fn exchange(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    chain: &Chain,
    latest_era: &LatestEra,
) -> io::Result<()> {
    stream.write_all(&greeting(chain)).await?;
    stream.flush().await?;
    let version = stream.read_u16().await?;
    if version != WIRE_VERSION {
        return Err(io::Error::other(format!(
            "it speaks wire version {version} and this member {WIRE_VERSION}; upgrade the older one"
        )));
    }
    let mut theirs = Digest::default();
    stream.read_exact(&mut theirs.0).await?;
    if theirs == chain.hash() {
        return Ok(());
    }
    if let Some(earlier) = chain.eras().find(|era| era.hash() == theirs) {
        send_changes(stream, chain, earlier).await?;
        return Err(io::Error::other(format!(
            "it was still in era {}, and has been told of the changes",
            earlier.era()
        )));
    }
    let mut latest = chain.clone();
    // Whatever was proved before an error still counts.
    let _ = receive_changes(stream, &mut latest).await;
    Err(io::Error::other(if latest.era() > chain.era() {
        let era = latest.era();
        if let Err(error) = latest_era.advance(latest).await {
            tracing::error!("cannot enter era {era}: {error:#}");
        }
        format!("it is in era {era} already")
    } else if chain.era() == 0 {
        format!("its genesis is {theirs} and this member's {}; give both the same genesis.toml", chain.hash())
    } else {
        format!("it has another genesis or other changes than this member; give both the genesis {}", chain.root())
    }))
}

async fn send_changes(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    chain: &Chain,
    earlier: &Chain,
) -> io::Result<()> {
    for succession in chain.successions_since(earlier.era()) {
        let bytes = codec::to_vec(succession);
        stream.write_u32(bytes.len() as u32).await?;
        stream.write_all(&bytes).await?;
    }
    stream.write_u32(0).await?;
    stream.flush().await?;
    // Closing with bytes unread would reset the link, and could lose these.
    tokio::io::copy(&mut stream.take(8), &mut tokio::io::sink()).await.map(drop).or(Ok(()))
}

/// Moves `latest` on by each valid change that the other end sends.
async fn receive_changes(stream: &mut (impl AsyncRead + AsyncWrite + Unpin), latest: &mut Chain) -> io::Result<()> {
    // This end has none to send.
    stream.write_u32(0).await?;
    stream.flush().await?;
    while let length @ 1..=MAX_CHANGE_BYTES = stream.read_u32().await? as usize {
        let succession =
            borsh::from_slice(&read_body(stream, length).await?).map_err(|_| io::ErrorKind::InvalidData)?;
        *latest = latest.follow(succession).map_err(io::Error::other)?;
    }
    Ok(())
}
