//! `rorqual submit` sends transactions to one member, and waits until all are ordered.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use indicatif::ProgressBar;
use rorqual_api::failover::Failover;
use rorqual_api::files::units::parse_duration;
use rorqual_api::model::Accepted;
use rorqual_api::remote::{Refused, parse_answer};
use rorqual_api::retry::is_transient;
use rorqual_types::Payload;
use rorqual_types::envelope::MAX_PLAINTEXT_BYTES;
use tokio::time::sleep;

use crate::lines;
use crate::node_args::NodeArgs;
use crate::node_client::NodeClient;
use crate::stderr::tell;
use crate::terminal::{print, print_json, progress_bar};

/// This is the patience with a member that has never answered, which is more likely a wrong address than a restart.
const FIRST_CONTACT: Duration = Duration::from_secs(10);
const POLL_EVERY: Duration = Duration::from_secs(5);
const ASK_FOR_KEY_EVERY: Duration = Duration::from_millis(250);
const NOTHING_SENT: &str = "nothing was sent";

#[derive(clap::Args)]
pub struct Args {
    /// One transaction a line. Blank lines are passed over [default: standard input]
    file: Option<PathBuf>,
    #[command(flatten)]
    member: NodeArgs,
    /// Each line is hex, with or without 0x
    #[arg(long)]
    hex: bool,
    /// Encrypt each one, so that no member can read it until its place is final
    #[arg(long, requires = "genesis")]
    sealed: bool,
    /// The network's genesis.toml, from a source that you trust. The sealing key is checked against it
    #[arg(long, value_name = "FILE", requires = "sealed")]
    genesis: Option<PathBuf>,
    /// Give up once the member has been unreachable for this long
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = parse_duration)]
    patience: Duration,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// Reads and checks all the transactions. Returns those to send, and how many lines only repeat others.
fn prepare(args: &Args) -> Result<(Payload, usize)> {
    let lines = lines::read(args.file.as_deref(), args.hex)?;
    for (nth, bytes) in (1..).zip(lines.iter().map(Vec::len)) {
        ensure!(
            !args.sealed || bytes <= MAX_PLAINTEXT_BYTES,
            "transaction {nth}: a sealed transaction has 1 to {MAX_PLAINTEXT_BYTES} bytes, and this has {bytes}"
        );
    }
    let mut seen = HashSet::new();
    let distinct: Vec<_> = lines.iter().filter(|line| args.sealed || seen.insert(*line)).collect();
    let repeats = lines.len() - distinct.len();
    drop(seen);
    Ok((Payload::from_transactions(distinct)?, repeats))
}

pub async fn run(args: Args) -> Result<()> {
    let node = args.member.node()?;
    let (payload, repeats) = prepare(&args).context(NOTHING_SENT)?;
    // Each envelope is new, so the log cannot tell that it repeats an earlier one.
    let again = if args.sealed { "sealing any again would order it twice" } else { "sending all again is safe" };
    let total = payload.count();
    let bar = progress_bar(payload.count() as u64, "ordered");
    let mut sender = Sender { node, patience: args.patience, has_answered: false, bar };
    let mut ordered = 0;
    for mut batch in payload.batches() {
        let progress = || format!("{ordered} of {total} transactions are known to be ordered, and {again}");
        if let Some(genesis) = &args.genesis {
            let sealed = sender.seal(&batch, genesis).await;
            batch = sealed.with_context(|| if ordered == 0 { NOTHING_SENT.into() } else { progress() })?;
        }
        sender.order(batch.blob().contiguous()).await.with_context(progress)?;
        ordered += batch.count();
        sender.bar.set_position(ordered as u64);
    }
    sender.bar.finish_and_clear();
    if args.json {
        return print_json(&serde_json::json!({ "ordered": total, "repeats": repeats }));
    }
    print(&format!("{total} transaction{} ordered", if total == 1 { "" } else { "s" }))?;
    if repeats > 0 {
        tell(format!("{repeats} more lines repeat earlier ones, and the same bytes are ordered once"));
    }
    Ok(())
}

struct Sender {
    node: NodeClient,
    patience: Duration,
    /// It is true once the member has answered a request for its status.
    has_answered: bool,
    bar: ProgressBar,
}

impl Sender {
    /// Seals a batch to the key that the member has now, since a broken enclave may have exposed the last batch's.
    /// It waits through a recovery, during which there is no key.
    async fn seal(&mut self, batch: &Payload, genesis: &Path) -> Result<Payload> {
        let mut waiting_since = Instant::now();
        let mut has_told = false;
        let sealer = loop {
            if self.node.status().await.is_ok_and(|status| status.frozen.is_some()) {
                if !std::mem::replace(&mut has_told, true) {
                    self.bar.suspend(|| tell("an enclave is broken; waiting for the members to make a new key"));
                }
                self.has_answered = true;
                waiting_since = Instant::now();
            } else {
                match self.node.sealer(genesis).await {
                    Ok(sealer) => break sealer,
                    Err(error)
                        if self.has_answered && is_transient(&error) && waiting_since.elapsed() < self.patience => {}
                    Err(error) => return Err(error),
                }
            }
            sleep(ASK_FOR_KEY_EVERY).await;
        };
        let envelopes = batch.iter().map(|plaintext| sealer.seal(plaintext)).collect::<Result<Vec<_>>>()?;
        Ok(Payload::from_transactions(envelopes)?)
    }

    /// Sends a batch until it is ordered. It gives up once the member has been unreachable for the whole patience, but
    /// waits for a busy member without a limit.
    async fn order(&mut self, batch: Bytes) -> Result<()> {
        let mut unreachable_since = None;
        let mut refused_since = None;
        let mut failover = Failover::new(1);
        loop {
            failover.select().await;
            let Err(error) = self.try_once(batch.clone(), &mut unreachable_since).await else { return Ok(()) };
            let patience = if self.has_answered { self.patience } else { self.patience.min(FIRST_CONTACT) };
            let is_new = unreachable_since.is_none();
            failover.fail(&error);
            if failover.is_exhausted()
                || error.is::<Halted>()
                || unreachable_since.get_or_insert_with(Instant::now).elapsed() >= patience
            {
                return Err(error);
            }
            if is_new && !error.is::<Refused>() {
                self.bar.suspend(|| tell(format!("{error:#}")));
                self.bar.suspend(|| tell(format!("trying again for up to {patience:?}")));
            }
            // A busy member refuses now and then, which is not worth a word.
            if error.is::<Refused>() && refused_since.get_or_insert_with(Instant::now).elapsed() >= POLL_EVERY {
                self.bar.suspend(|| tell(format!("still trying; {error:#}")));
                refused_since = None;
            }
        }
    }

    /// Posts the batch, and waits until it is ordered. It clears `unreachable_since` if the member is working.
    async fn try_once(&mut self, batch: Bytes, unreachable_since: &mut Option<Instant>) -> Result<()> {
        // A member whose disk has failed still answers, but it is as good as unreachable.
        if !self.state().await?.starts_with("disk_") {
            *unreachable_since = None;
        }
        self.has_answered = true;
        let post = self.node.post("/v1/batches?wait=ordered", batch);
        // A stalled chain is worth waiting for, and a member that has vanished without a word is not.
        let watch_state = async {
            let mut last_state = String::new();
            loop {
                sleep(POLL_EVERY).await;
                let state = match self.state().await {
                    Err(error) if Refused::status_of(&error) == Some(429) => continue,
                    state => state?,
                };
                if state != last_state {
                    self.bar.suspend(|| tell(format!("still waiting; the member's state is {state}")));
                }
                last_state = state;
            }
        };
        let answer = tokio::select! { answer = post => answer, failed = watch_state => failed }?;
        parse_answer::<Accepted>(&answer).map(drop)
    }

    /// Returns the member's state, or fails if the member has halted.
    async fn state(&self) -> Result<String> {
        let status = self.node.status().await?;
        if let Some(why) = status.halted {
            bail!(Halted(why));
        }
        Ok(status.state)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the member has halted: {}", .0.escape_debug())]
struct Halted(String);
