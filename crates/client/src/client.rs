use std::fmt;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use rorqual_api::certified::Reader;
use rorqual_api::certified::frame::Forged;
use rorqual_api::changes::{fetch_changes, fetch_changes_from_all};
use rorqual_api::model::{Accepted, Submitted};
use rorqual_api::proof::{Proof, SealingKeyProof};
use rorqual_api::remote::parse_answer;
use rorqual_api::sealer::Sealer;
use rorqual_types::sync::lock;
use rorqual_types::{Chain, Digest, Payload, transaction_id};
use tokio::time::Instant;

use crate::members::{Member, Members};
use crate::{Error, Genesis, Log, Node};

/// A key goes on working through three changes of members, and is looked at again long before that.
const KEY_LIFETIME: Duration = Duration::from_secs(30);

/// Where a transaction is in the certified log. Its proof has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    /// The SHA-256 of what was submitted.
    pub id: [u8; 32],
    /// The index of its commit.
    pub commit: u64,
    /// Its place in that commit.
    pub position: u32,
}

struct Known {
    /// The latest era.
    chain: Chain,
    sealer: Option<(Instant, Sealer)>,
}

/// A handle on a network. Clones share connections, and what has been learnt.
#[derive(Clone)]
pub struct Client {
    pub(crate) members: Arc<Members>,
    known: Arc<Mutex<Known>>,
    patience: Duration,
    trusts_openings: bool,
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.members.all.iter().map(|member| member.remote.to_string())).finish()
    }
}

impl Client {
    /// Connects to nothing yet. Nodes are tried in this order, so name the nearest first.
    pub fn new(genesis: &Genesis, nodes: impl IntoIterator<Item = Node>) -> Result<Self, Error> {
        let known = Arc::new(Mutex::new(Known { chain: genesis.0.clone(), sealer: None }));
        let patience = Duration::from_secs(120);
        Ok(Self { members: Arc::new(Members::new(nodes)?), known, patience, trusts_openings: false })
    }

    /// For about how long to retry a submission or the fetching of a key. The default is two minutes.
    #[must_use]
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Whether to take one node's word for what a sealed transaction opens to, where that node has no proof of it.
    ///
    /// The proof is the signatures of members with f+1 of the weight. A node of an older release has none, and then by
    /// default the client must have that many members among its nodes: two of four.
    #[must_use]
    pub fn trust_openings(self, trusts_openings: bool) -> Self {
        Self { trusts_openings, ..self }
    }

    /// Has a transaction of 1 byte to 1 MiB ordered, and checks the proof that it is certified.
    ///
    /// A member that fails, lies or takes over 10 s is left for the next. The same bytes are in the log once however
    /// often they are sent, within the network's duplicate window, so add a nonce to what should count twice.
    pub async fn submit(&self, transaction: impl AsRef<[u8]>) -> Result<Receipt, Error> {
        Payload::from_transactions([&transaction]).map_err(Error::invalid)?;
        let body = Bytes::copy_from_slice(transaction.as_ref());
        self.members.try_each(self.patience, |member| self.order_at(member, body.clone())).await
    }

    async fn order_at(&self, member: Arc<Member>, body: Bytes) -> anyhow::Result<Receipt> {
        let id = transaction_id(&body);
        let submitted: Submitted = parse_answer(&self.post(&member, "/v1/transactions?wait=certified", body).await?)?;
        // With the commit named, the proof is found even if the duplicate window has passed it.
        let hint = submitted.commit.map(|commit| format!("?commit={commit}")).unwrap_or_default();
        let proof = member.request(&format!("/v1/transactions/{id}/proof{hint}"), None).await?;
        let proof: Proof = parse_answer(&proof)?;
        if proof.changes.len() > self.chain().era() as usize {
            self.learn_from(&member).await?;
        }
        proof.verify(&self.chain()).context(Forged("its proof is false"))?;
        ensure!(proof.id == id, Forged("its proof is of another transaction"));
        Ok(Receipt { id: id.0, commit: proof.commit, position: proof.position })
    }

    /// Sends many transactions, and returns once a member has promised to order each.
    ///
    /// This is far quicker than [`submit`](Self::submit), and rests on that member's word. To be sure, look for their
    /// ids in the [log](Self::follow). After an error some may be ordered, and sending all again is safe.
    pub async fn send_batch<T: AsRef<[u8]>>(&self, transactions: impl IntoIterator<Item = T>) -> Result<(), Error> {
        for batch in Payload::from_transactions(transactions).map_err(Error::invalid)?.batches() {
            let send = |member: Arc<Member>| {
                let body = batch.blob().contiguous();
                async move {
                    let answer = self.post(&member, "/v1/batches", body).await?;
                    parse_answer::<Accepted>(&answer)
                }
            };
            self.members.try_each(self.patience, send).await?;
        }
        Ok(())
    }

    /// Encrypts a transaction, so that no member can read it until its place is final. Submit what this returns.
    ///
    /// Each call makes another envelope, so to retry, submit the same one again. A software enclave keeps no secret
    /// from its operator.
    ///
    /// ```no_run
    /// # async fn example(client: rorqual_client::Client) -> Result<(), rorqual_client::Error> {
    /// let envelope = client.seal(b"buy 10").await?;
    /// let receipt = client.submit(&envelope).await?;
    /// # Ok(()) }
    /// ```
    pub async fn seal(&self, plaintext: impl AsRef<[u8]>) -> Result<Vec<u8>, Error> {
        let fresh = lock(&self.known).sealer.filter(|(since, _)| since.elapsed() < KEY_LIFETIME);
        let sealer = match fresh {
            Some((_, sealer)) => sealer,
            None => self.fetch_sealer().await?,
        };
        sealer.seal(plaintext.as_ref()).map_err(Error::invalid)
    }

    async fn fetch_sealer(&self) -> Result<Sealer, Error> {
        // All are asked, since one could hide a change to offer a key that a removed member knows.
        self.learn(&fetch_changes_from_all(&self.members.remotes(), &self.chain()).await);
        let fetch = |member: Arc<Member>| async move {
            let (answer, chain) = (member.request(Sealer::PATH, None).await?, self.chain());
            let proof: SealingKeyProof = parse_answer(&answer)?;
            ensure!(proof.changes.len() >= chain.era() as usize, "it is in an earlier era");
            Sealer::check(&answer, &chain).context(Forged("its sealing key is false"))
        };
        let sealer = self.members.try_each(self.patience, fetch).await?;
        lock(&self.known).sealer = Some((Instant::now(), sealer));
        Ok(sealer)
    }

    /// The certified log from this index on. The first commit is 0.
    ///
    /// To go on after a restart of your own, use [`follow_after`](Self::follow_after).
    pub fn follow(&self, from: u64) -> Log {
        Log::new(self.clone(), self.reader(from), None)
    }

    /// The certified log after the commit with this index and digest. Store both with your state.
    ///
    /// If that state came from another history, the log fails with [`Diverged`](crate::ErrorKind::Diverged).
    pub fn follow_after(&self, index: u64, digest: [u8; 32]) -> Log {
        Log::new(self.clone(), self.reader(index.saturating_add(1)), Some(Digest(digest)))
    }

    /// The nodes that have sent something false. They are used no more.
    pub fn liars(&self) -> Vec<Node> {
        self.members.liars().cloned().collect()
    }

    fn reader(&self, from: u64) -> Reader {
        Reader::new(self.members.remotes(), self.chain(), from, None, self.trusts_openings)
    }

    fn chain(&self) -> Chain {
        lock(&self.known).chain.clone()
    }

    pub(crate) fn learn(&self, chain: &Chain) {
        let mut known = lock(&self.known);
        if chain.era() > known.chain.era() {
            *known = Known { chain: chain.clone(), sealer: None };
        }
    }

    async fn learn_from(&self, member: &Member) -> anyhow::Result<()> {
        self.learn(&fetch_changes(&member.remote, &self.chain()).await?);
        member.is_ours.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// Nothing goes to a node of another network.
    async fn post(&self, member: &Member, path: &str, body: Bytes) -> anyhow::Result<Bytes> {
        if !member.is_ours.load(Ordering::Relaxed) {
            self.learn_from(member).await?;
        }
        member.request(path, Some(body)).await
    }
}
