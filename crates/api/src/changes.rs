//! Fetches, stores and checks the changes of members, each of which carries the proof that its era agreed to it.

use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use rorqual_types::era::Era;
use rorqual_types::{Chain, Digest, codec};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use utoipa::ToSchema;

use crate::fault::{Foreign, Forged};
use crate::files::genesis::read_root;
use crate::files::text::{decode, parse_encoded};
use crate::model::hex_digest;
use crate::remote::{Remote, parse_answer};

pub(crate) const VERSION: u32 = 1;
pub const CHANGES_FILE: &str = "changes.json";
pub const DATA_FOLDER: &str = "data";

/// Answers `GET /v1/changes`, and is also what `changes.json` holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Changes {
    pub version: u32,
    #[serde(with = "hex_digest")]
    #[schema(value_type = String)]
    pub genesis: Digest,
    /// The first of these changes ends this era.
    #[schema(value_type = u32)]
    pub from: Era,
    pub changes: Vec<String>,
}

impl Changes {
    pub fn new(chain: &Chain, from: Era, most: usize) -> Self {
        let changes = chain.successions_since(from).into_iter().take(most).map(|it| hex::encode(codec::to_vec(it)));
        Self { version: VERSION, genesis: chain.root(), from, changes: changes.collect() }
    }

    pub fn all(chain: &Chain) -> Self {
        Self::new(chain, 0, usize::MAX)
    }

    /// Returns `chain` with those of these changes that it does not know yet, each checked.
    pub fn extend(&self, chain: &Chain) -> Result<Chain> {
        let Self { version, genesis, from, changes } = self;
        check_origin(*version, *genesis, chain)?;
        let known = chain.era().checked_sub(*from).context("it leaves out earlier changes")?;
        follow(chain, changes.get(known as usize..).unwrap_or_default())
    }
}

pub(crate) fn follow(chain: &Chain, changes: &[String]) -> Result<Chain> {
    changes.iter().try_fold(chain.clone(), |chain, encoded| {
        let next = || Ok::<_, anyhow::Error>(chain.follow(parse_encoded(encoded)?)?);
        next().with_context(|| format!("the change that ends era {} is false", chain.era()))
    })
}

/// Returns the latest era that `node` can prove.
pub async fn fetch_changes(node: &Remote, known: &Chain) -> Result<Chain> {
    let mut chain = known.clone();
    loop {
        let page = node.get(&format!("/v1/changes?from={}", chain.era())).await?;
        let page: Changes = parse_answer(&page)?;
        let next = page.extend(&chain).context(Forged("the node does not follow this genesis"))?;
        if next.era() == chain.era() {
            return Ok(chain);
        }
        chain = next;
    }
}

/// Returns the latest era that any node proves within two seconds. One alone could hide a change from a reader.
pub async fn fetch_changes_from_all(nodes: &[Remote], known: &Chain) -> Chain {
    let mut asking = Vec::new();
    for node in nodes {
        asking.push(timeout(Duration::from_secs(2), fetch_changes(node, known)));
    }
    join_all(asking).await.into_iter().flatten().flatten().max_by_key(Chain::era).unwrap_or_else(|| known.clone())
}

/// Reads a genesis and any changes beside it. Every change is checked again, so their file needs no trust.
pub fn read_latest(genesis: &Path) -> Result<Chain> {
    read_changes(read_root(genesis)?, &genesis.with_file_name(""))
}

/// Returns `first` with the changes that are stored in `folder`.
pub fn read_changes(first: Chain, folder: &Path) -> Result<Chain> {
    let chain = extend_from_file(first, &folder.join(CHANGES_FILE))?;
    // A node whose folder is read-only keeps them with its data. That folder may be closed to other users.
    let with_data = folder.join(DATA_FOLDER).join(CHANGES_FILE);
    if with_data.exists() { extend_from_file(chain, &with_data) } else { Ok(chain) }
}

fn extend_from_file(first: Chain, path: &Path) -> Result<Chain> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(first),
        read => read.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let changes = serde_json::from_str::<Changes>(&decode(bytes)?).map_err(Into::into);
    let chain = changes.and_then(|it| it.extend(&first));
    chain.with_context(|| format!("{} is wrong; copy a member's over it", path.display()))
}

/// Checks that a list of changes, a tip or a proof has this program's format and is of this network.
pub(crate) fn check_origin(version: u32, genesis: Digest, chain: &Chain) -> Result<()> {
    ensure!(version == VERSION, Foreign::Version { found: version, expected: VERSION });
    ensure!(genesis == chain.root(), Foreign::Genesis { found: genesis, expected: chain.root() });
    Ok(())
}
