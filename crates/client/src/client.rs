//! Submits and seals transactions, and starts readers of the log.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use rorqual_api::certified::Reader;
use rorqual_api::changes::fetch_changes;
use rorqual_api::fault::Forged;
use rorqual_api::model::{Accepted, Submitted};
use rorqual_api::proof::Proof;
use rorqual_api::remote::parse_answer;
use rorqual_types::{Digest, Payload, transaction_id};

use crate::endpoints::{Endpoint, Endpoints};
use crate::keys::Keys;
use crate::known::Known;
use crate::{Error, Genesis, Log, Node};

/// Says where a transaction is in the certified log. Its proof has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    /// The id is the SHA-256 of what was submitted.
    pub id: [u8; 32],
    /// This is the index of the transaction's commit.
    pub commit: u64,
    /// This is the transaction's place in that commit.
    pub position: u32,
}

/// A handle on a network. Clones share connections, and what has been learnt.
#[derive(Clone)]
pub struct Client {
    endpoints: Arc<Endpoints>,
    known: Arc<Known>,
    keys: Arc<Keys>,
    patience: Duration,
    trusts_openings: bool,
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.endpoints.urls()).finish()
    }
}

impl Client {
    /// Makes a client, and connects to nothing yet. Nodes are tried in this order, so name the nearest first.
    pub fn new(genesis: &Genesis, nodes: impl IntoIterator<Item = Node>) -> Result<Self, Error> {
        let known = Arc::new(Known::new(genesis.0.clone()));
        let patience = Duration::from_secs(120);
        let endpoints = Arc::new(Endpoints::new(nodes)?);
        let keys = Arc::new(Keys::new(Arc::clone(&endpoints), Arc::clone(&known)));
        Ok(Self { endpoints, known, keys, patience, trusts_openings: false })
    }

    /// Sets for about how long to retry a submission or the fetching of a key. The default is two minutes.
    #[must_use]
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Sets whether to take one node's word for what a sealed transaction opens to, where that node has no proof of it.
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
        self.endpoints.try_each(self.patience, |endpoint| self.order_at(endpoint, body.clone())).await
    }

    async fn order_at(&self, endpoint: Arc<Endpoint>, body: Bytes) -> anyhow::Result<Receipt> {
        let id = transaction_id(&body);
        let submitted: Submitted = parse_answer(&self.post(&endpoint, "/v1/transactions?wait=certified", body).await?)?;
        // With the commit named, the proof is found even if the duplicate window has passed it.
        let hint = submitted.commit.map(|commit| format!("?commit={commit}")).unwrap_or_default();
        let proof = endpoint.pooled.get(&format!("/v1/transactions/{id}/proof{hint}")).await?;
        let proof: Proof = parse_answer(&proof)?;
        if proof.changes.len() > self.known.era() as usize {
            self.learn_from(&endpoint).await?;
        }
        proof.verify(&self.known.chain()).context(Forged("its proof is false"))?;
        ensure!(proof.id == id, Forged("its proof is of another transaction"));
        Ok(Receipt { id: id.0, commit: proof.commit, position: proof.position })
    }

    /// Sends many transactions, and returns once a member has promised to order each.
    ///
    /// This is far quicker than [`submit`](Self::submit), and rests on that member's word. To be sure, look for their
    /// ids in the [log](Self::follow). After an error some may be ordered, and sending all again is safe.
    pub async fn send_batch<T: AsRef<[u8]>>(&self, transactions: impl IntoIterator<Item = T>) -> Result<(), Error> {
        for batch in Payload::from_transactions(transactions).map_err(Error::invalid)?.batches() {
            let send = |endpoint: Arc<Endpoint>| {
                let body = batch.blob().contiguous();
                async move {
                    let answer = self.post(&endpoint, "/v1/batches", body).await?;
                    parse_answer::<Accepted>(&answer)
                }
            };
            self.endpoints.try_each(self.patience, send).await?;
        }
        Ok(())
    }

    /// Encrypts a transaction, so that no member can read it until its place is final. Submit what this returns.
    ///
    /// Each call makes another envelope, so to retry, submit the same one again. A software enclave keeps no secret
    /// from its operator. Within five seconds of any node proving that an enclave is broken, this waits for a new key.
    ///
    /// ```no_run
    /// # async fn example(client: rorqual_client::Client) -> Result<(), rorqual_client::Error> {
    /// let envelope = client.seal(b"buy 10").await?;
    /// let receipt = client.submit(&envelope).await?;
    /// # Ok(()) }
    /// ```
    pub async fn seal(&self, plaintext: impl AsRef<[u8]>) -> Result<Vec<u8>, Error> {
        self.keys.sealer(self.patience).await?.seal(plaintext.as_ref()).map_err(Error::invalid)
    }

    /// Returns the certified log from this index on. The first commit is 0.
    ///
    /// To go on after a restart of your own, use [`follow_after`](Self::follow_after).
    pub fn follow(&self, from: u64) -> Log {
        self.log(from, None)
    }

    /// Returns the certified log after the commit with this index and digest. Store both with your state.
    ///
    /// If that state came from another history, the log fails with [`Diverged`](crate::ErrorKind::Diverged).
    pub fn follow_after(&self, index: u64, digest: [u8; 32]) -> Log {
        self.log(index.saturating_add(1), Some(Digest(digest)))
    }

    /// Returns the nodes that have sent something invalid. They are used no more.
    pub fn liars(&self) -> Vec<Node> {
        self.endpoints.liars().cloned().collect()
    }

    fn log(&self, from: u64, previous: Option<Digest>) -> Log {
        let reader = Reader::new(self.endpoints.remotes(), self.known.chain(), from, None, self.trusts_openings);
        Log::new(Arc::clone(&self.endpoints), Arc::clone(&self.known), reader, previous)
    }

    /// Learns the changes of members that a node has, which also shows that it is of this network.
    async fn learn_from(&self, endpoint: &Endpoint) -> anyhow::Result<()> {
        self.known.learn(&fetch_changes(&endpoint.pooled, &self.known.chain()).await?);
        endpoint.is_ours.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// Posts `body`, once the node has shown that it is of this network. Nothing goes to a node of another.
    async fn post(&self, endpoint: &Endpoint, path: &str, body: Bytes) -> anyhow::Result<Bytes> {
        if !endpoint.is_ours.load(Ordering::Relaxed) {
            self.learn_from(endpoint).await?;
        }
        endpoint.pooled.post(path, body).await
    }
}
