//! Plays the operator who breaks one member's software enclave, and tells what follows. The member and its enclave run
//! their ordinary code.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use rorqual_api::files::genesis::read_genesis;
use rorqual_api::model::Submitted;
use rorqual_api::remote::parse_answer;
use rorqual_node::files::{GENESIS_FILE, MemberFolder, member_path, read_chain};
use rorqual_node::send_single_message;
use rorqual_protocol::Message;
use rorqual_types::crypto::PublicKey;
use rorqual_types::{Chain, MemberId, Order, Position};
use tokio::time::{sleep, timeout};

use super::copied_enclave::CopiedEnclave;
use crate::node_client::NodeClient;
use crate::terminal::{date, print, program, quoted};

const POLL_EVERY: Duration = Duration::from_millis(10);
/// The rival vertex is sent again if its receiver still signs after this long.
const RESEND_AFTER: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(120);

pub struct FaultyOperator {
    network: PathBuf,
    /// The network has this many members' folders.
    size: usize,
    /// This is the number of the folder of the member whose enclave is broken.
    culprit: usize,
    /// This is the number of the folder of the member that gets both vertices.
    receiver: usize,
    enclave: CopiedEnclave,
}

impl FaultyOperator {
    /// Starts to serve the member's enclave. It fails unless the network would recover from breaking it.
    pub fn new(network: &Path, culprit: usize) -> Result<Self> {
        let size = read_genesis(&network.join(GENESIS_FILE))?.committee.size();
        ensure!(culprit < size, "there is no member {culprit}; the members are 0 to {}", size - 1);
        let folder = MemberFolder::load(&member_path(network, culprit))?;
        let receiver = usize::from(culprit == 0);
        let (_, host) = check(network, size, &folder)?;
        let enclave = CopiedEnclave::serve(host, folder.chain.era())?;
        Ok(Self { network: network.into(), size, culprit, receiver, enclave })
    }

    /// Returns what goes on the command line of the member in this folder.
    pub fn options_of(&self, index: usize) -> Vec<String> {
        if index == self.culprit { vec!["--enclave".into(), self.enclave.address().to_string()] } else { Vec::new() }
    }

    /// Breaks the enclave after `delay`, and returns once the network has recovered.
    pub async fn play(&self, nodes: &[NodeClient], delay: Duration) -> Result<()> {
        print(&format!(
            "\nThis process plays member {}'s operator. It runs that member's software enclave, and has kept a copy \
             of the key.\nIn {} it will use the copy to sign twice.",
            self.culprit,
            humantime::format_duration(delay)
        ))?;
        sleep(delay).await;
        let played = timeout(PATIENCE, self.break_and_watch(nodes)).await;
        played
            .with_context(|| format!("there is no recovery after {PATIENCE:?}; see `status` and the members' logs"))?
    }

    async fn break_and_watch(&self, nodes: &[NodeClient]) -> Result<()> {
        let receiver = &nodes[self.receiver];
        let before = certify(receiver, "before the broken enclave").await?;
        let folder = MemberFolder::load(&member_path(&self.network, self.culprit))?;
        // It is checked again, since the members may have changed or finished a recovery since they started.
        let (culprit, host) = check(&self.network, self.size, &folder)?;
        print(&format!("\n1. Commit {before} is certified."))?;

        let sent_at = self.equivocate(&folder, culprit, receiver).await?;
        let after = certify(receiver, "after the broken enclave").await?;
        let pause = sent_at.elapsed();
        let latest = read_chain(&member_path(&self.network, self.receiver))?;
        let is_convicted = latest.member_with(&host).is_some_and(|it| latest.genesis().convicted().contains(it));
        ensure!(is_convicted, "a change of members came first, and nobody is convicted; start it again");
        print(&format!(
            "3. The two signatures prove that the enclave is broken. The members stopped, agreed where the log ends, \
             and began era {}.\n\
             4. Member {culprit} is convicted. It keeps its seat, and takes part without an enclave.\n\
             5. Commit {after} is certified. Commits paused for at most {:.2} s.",
            latest.era(),
            pause.as_secs_f64()
        ))?;
        let program = program();
        let genesis = quoted(&self.network.join(GENESIS_FILE));
        print(&format!(
            "\nSee who is convicted, and check the proof:\n\n  \
             {program} status --node {receiver}\n  \
             curl -s {receiver}/v1/evidence | {program} verify --genesis {genesis} -\n\n\
             Give the member its enclave back:\n\n{}\n\n\
             The network runs on. Ctrl-C stops it.",
            pardon_commands(&self.network, self.size, &latest, culprit, receiver)
        ))
    }

    /// Sends the receiver a rival of the culprit's latest vertex, until it has entered a later era. Returns when the
    /// last one was sent.
    async fn equivocate(&self, folder: &MemberFolder, culprit: MemberId, receiver: &NodeClient) -> Result<Instant> {
        let chain = &folder.chain;
        let mut sent_at: Option<Instant> = None;
        loop {
            sleep(POLL_EVERY).await;
            let status = receiver.status().await?;
            if status.era > chain.era() {
                return Ok(sent_at.unwrap_or_else(Instant::now));
            }
            // A vertex of an earlier term is under the key of an earlier run.
            let seen = status.members.get(culprit.index()).filter(|it| it.term == Some(status.term));
            let is_due = status.state == "signing" && sent_at.is_none_or(|at| at.elapsed() > RESEND_AFTER);
            let Some((round, to)) = seen.and_then(|it| it.round).zip(status.member).filter(|_| is_due) else {
                continue;
            };
            let rival = self.enclave.sign_rival(chain, Position::new(status.term, round).of(culprit))?;
            print(&format!(
                "2. The copy signs a second vertex for round {round}. It goes to member {to}, which holds the first."
            ))?;
            sent_at = Some(Instant::now());
            send_single_message(&folder.seed, chain, MemberId(to), &Message::Vertex(rival.into())).await?;
        }
    }
}

/// Returns the member's number and host key, if it has an enclave whose breaking this local network would survive.
fn check(network: &Path, size: usize, folder: &MemberFolder) -> Result<(MemberId, PublicKey)> {
    let chain = &folder.chain;
    let committee = chain.committee();
    let config = folder.config()?;
    let member = config.me;
    let is_local = |address: &str| address.parse::<SocketAddr>().is_ok_and(|it| it.ip().is_loopback());
    ensure!(
        committee.seats().iter().all(|seat| is_local(&seat.address)),
        "it is only for a network whose members all have loopback addresses; choose another --dir"
    );
    ensure!(
        chain.genesis().order() == Order::Pipelined,
        "under Bullshark a broken enclave halts the network; choose another --dir, and leave --order out"
    );
    ensure!(
        chain.recovers(),
        "under rules {} a broken enclave halts the network; adopt the newest by any change, or choose another --dir",
        chain.genesis().rules().number()
    );
    let convicted = chain.genesis().convicted();
    if let Some(earlier) = convicted.iter().find(|it| *it == member || committee.has_correct(convicted.with(member))) {
        let node = folder.api.local_remote(&folder.path, folder.api_listen)?.into();
        bail!(
            "member {earlier} is still convicted from an earlier run. Choose another --dir, or run the network \
             without this option, and first give that member its enclave back:\n\n{}",
            pardon_commands(network, size, chain, earlier, &node)
        );
    }
    ensure!(config.has_enclave, "member {member} has no enclave; choose one that has");
    ensure!(
        !committee.has_correct(convicted.with(member)),
        "this network does not tolerate that member being faulty; choose another --dir, with 4 --nodes or more"
    );
    Ok((member, config.signer.identity().signing))
}

/// Has a new transaction certified, and returns its commit.
async fn certify(node: &NodeClient, text: &str) -> Result<u64> {
    // The time keeps it from being a duplicate of an earlier run's.
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH)?;
    let transaction = format!("{text}, at {} and {} µs", date(now.as_millis() as u64), now.subsec_micros());
    loop {
        if let Ok(answer) = node.post("/v1/transactions?wait=certified", transaction.clone().into()).await
            && let Some(commit) = parse_answer::<Submitted>(&answer)?.commit
        {
            return Ok(commit);
        }
        sleep(POLL_EVERY).await;
    }
}

/// Returns the shell commands of the change that lifts a conviction.
fn pardon_commands(network: &Path, size: usize, chain: &Chain, member: MemberId, node: &NodeClient) -> String {
    let program = program();
    let first = quoted(&member_path(network, 0));
    let change = quoted(&network.join(format!("pardon-{}", chain.era())));
    let folders = quoted(&network.join("node-"));
    let numbers = (0..size).map(|index| index.to_string()).collect::<Vec<_>>().join(" ");
    format!(
        "  {program} change propose {first} --pardon {member} --out {change}\n  \
         for i in {numbers}; do {program} change sign {folders}$i {change} --out {change}.$i.sig; done\n  \
         {program} change submit {first} {change} {change}.*.sig --node {node}"
    )
}
