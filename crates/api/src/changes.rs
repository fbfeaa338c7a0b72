//! Each change of members, with the proof that its era agreed to it.

use anyhow::{Context, Result, ensure};
use rorqual_types::era::Era;
use rorqual_types::{Chain, Digest, codec};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::files::text::parse_encoded;
use crate::model::hex_digest;
use crate::remote::Remote;

const VERSION: u32 = 1;

/// Also what `changes.json` holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Changes {
    pub version: u32,
    #[serde(with = "hex_digest")]
    #[schema(value_type = String)]
    pub genesis: Digest,
    /// The era that the first of them ends.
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

    /// Follows those that `chain` does not know yet.
    pub fn extend(&self, chain: &Chain) -> Result<Chain> {
        let Self { version, genesis, from, changes } = self;
        ensure!(*version == VERSION, "it has version {version}, and this program reads version {VERSION}");
        ensure!(*genesis == chain.root(), "it is for genesis {genesis}, and this genesis is {}", chain.root());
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

/// The latest era that a node can prove.
pub async fn fetch_changes(node: &Remote, known: &Chain) -> Result<Chain> {
    let mut chain = known.clone();
    loop {
        let page = node.get(&format!("/v1/changes?from={}", chain.era())).await?;
        let page: Changes = serde_json::from_slice(&page).context("the answer is not a Rorqual node's")?;
        let next = page.extend(&chain).context(OtherNetwork)?;
        if next.era() == chain.era() {
            return Ok(chain);
        }
        chain = next;
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the node does not follow this genesis")]
pub struct OtherNetwork;
