//! A member's life: waiting for a seat, serving in each era, and leaving.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rorqual_store::Store;
use rorqual_types::crypto::PublicKey;
use rorqual_types::{Chain, MemberId};
use tokio::sync::SetOnce;

use crate::RunOptions;
use crate::api::{Api, MemberRole, Role};
use crate::board::Board;
use crate::clock::Clock;
use crate::driver::Inputs;
use crate::eras::Eras;
use crate::files::{CONFIG_FILE, MemberFolder};
use crate::lineage::Lineage;
use crate::listening::{listen, raise_file_limit};
use crate::peers::{self, Caller};

pub(crate) const TEST_ROOTS_WARNING: &str =
    "this genesis trusts a test root in place of a vendor's, and whoever has its key can pose as TEE hardware";

/// Runs until `stop` ends, the member has left the committee, or the store fails. The caller must then end the process,
/// and must do so on a panic too. Only the API is drained, since all that was promised is on disk.
pub async fn run(folder: MemberFolder, options: RunOptions, stop: impl Future<Output = ()>) -> Result<()> {
    let lineage = Arc::new(Lineage::new(&folder.path, folder.chain.clone()));
    let detours = options.dial.iter().map(|(member, address)| Ok((key_of(&folder.chain, *member)?, address.clone())));
    let detours = detours.collect::<Result<_>>()?;
    let caller = Arc::new(Caller::new(&folder.seed, detours, lineage)?);
    let is_stopping = SetOnce::new();
    let signal = async {
        stop.await;
        let _ = is_stopping.set(());
        std::future::pending().await
    };
    let stopped = || async { *is_stopping.wait().await };
    let life = async {
        tokio::select! {
            () = stopped() => return Ok(()),
            () = await_seat(&folder, &caller) => {}
        }
        if folder.seat_in(&caller.lineage.current()).is_some() {
            serve(&folder, &options, &caller, stopped()).await?;
        }
        tokio::select! {
            biased;
            () = stopped() => Ok(()),
            left = leave(&folder, &caller) => left,
        }
    };
    tokio::select! {
        never = signal => never,
        ended = life => ended,
    }
}

fn key_of(chain: &Chain, member: MemberId) -> Result<PublicKey> {
    let (seat, last) = (chain.committee().seat(member), chain.committee().size() - 1);
    Ok(seat.with_context(|| format!("--dial names member {member}; the members are 0 to {last}"))?.identity.signing)
}

async fn await_seat(folder: &MemberFolder, caller: &Arc<Caller>) {
    while let chain = caller.lineage.current()
        && chain.eras().all(|era| folder.seat_in(era).is_none())
    {
        tracing::info!("this key has no seat in era {}; waiting for the change that adds it", chain.era());
        let _asking = peers::ask_for_news(caller, &chain);
        caller.lineage.passes(&chain).await;
    }
}

/// Returns once it is stopped or removed, and the API is drained.
async fn serve(
    folder: &MemberFolder,
    options: &RunOptions,
    caller: &Arc<Caller>,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let Some(config) = folder.config_in(&caller.lineage.current()) else { return Ok(()) };
    let config = options.apply(folder, config)?;
    let (guard, clock) = (folder.guard.load(&folder.path)?, Clock::start());
    let (store, member) = Store::open(&folder.data, config.clone(), folder.retention, clock.now())?;
    let setting = |key| format!("`{key}` in {}", folder.path.join(CONFIG_FILE).display());
    let listener = Arc::new(listen(folder.peer_listen, &setting("peer_listen"))?);
    let api_listener = listen(folder.api_listen, &setting("api_listen"))?;
    raise_file_limit();
    tracing::info!("hears peers on {} and clients on {}://{}", folder.peer_listen, guard.scheme(), folder.api_listen);

    let (board, (inputs, desk)) = (Arc::new(Board::new()?), Inputs::channel());
    let (mempool_bytes, signer) = (folder.tuning.mempool_bytes, Arc::clone(&config.signer));
    let role = Role::Member(MemberRole { inputs: inputs.clone(), mempool_bytes, signer });
    let api = Api::new(Arc::clone(&caller.lineage), store.reader(), Arc::clone(&board), role);
    let eras = Eras { folder, options, caller, listener, board, inputs, clock };
    eras.show(&store, &member);

    let is_removed = SetOnce::new();
    let stop = async {
        tokio::select! {
            () = stop => {}
            _ = is_removed.wait() => {}
        }
    };
    let work = async {
        eras.run(config, store, member, desk).await?;
        let _ = is_removed.set(());
        std::future::pending().await
    };
    tokio::select! {
        () = api.serve(api_listener, guard, stop) => Ok(()),
        failed = work => failed,
    }
}

/// Gives what this member has promised, and was not ordered, to those that stay.
async fn leave(folder: &MemberFolder, caller: &Arc<Caller>) -> Result<()> {
    let chain = caller.lineage.current();
    ensure!(folder.seat_in(&chain).is_none(), "this member was removed and has a seat again; start it again");
    let config = chain.eras().find_map(|era| folder.config_in(era)).context("this key never had a seat")?;
    let era = config.chain.era();
    // Or a later start could hand them over after the duplicate window has passed them.
    let receipt = folder.path.join(format!("left-after-era-{era}"));
    if !receipt.exists() {
        let (store, member) = Store::open(&folder.data, config, folder.retention, Clock::start().now())?;
        let owed = member.into_unordered(&store.reader(), chain.successions_since(era)[0]);
        let count: usize = owed.iter().map(|payload| payload.count()).sum();
        tracing::info!("this member is removed; handing {count} transactions over to the others");
        peers::bequeath(caller, owed.into()).await;
        crate::files::replace(&receipt, "")?;
    }
    tracing::info!("this member left the committee after era {era}, and owes nothing; its folder can be deleted");
    Ok(())
}
