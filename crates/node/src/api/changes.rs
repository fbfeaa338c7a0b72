//! `GET /v1/changes`: each change of members, with the proof that its era agreed to it.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use rorqual_types::era::Era;
use rorqual_types::{Chain, Digest, codec};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::model::{ErrorBody, hex_digest};
use super::{Api, ApiError};
use crate::files::text::parse_encoded;

const VERSION: u32 = 1;
const PAGE_CHANGES: usize = 16;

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

pub(super) fn follow(chain: &Chain, changes: &[String]) -> Result<Chain> {
    changes.iter().try_fold(chain.clone(), |chain, encoded| {
        let next = || Ok::<_, anyhow::Error>(chain.follow(parse_encoded(encoded)?)?);
        next().with_context(|| format!("the change that ends era {} is false", chain.era()))
    })
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Since {
    /// The latest era that the reader knows.
    #[serde(default)]
    from: u32,
}

/// The changes of members
#[utoipa::path(
    get,
    path = "/v1/changes",
    operation_id = "changes",
    params(Since),
    responses(
        (status = 200, description = "At most 16, oldest first", body = Changes),
        (status = "default", description = "Names the cause", body = ErrorBody),
    ),
)]
pub(super) async fn list(
    State(api): State<Arc<Api>>,
    query: Result<Query<Since>, QueryRejection>,
) -> Result<Json<Changes>, ApiError> {
    Ok(Json(Changes::new(&api.lineage.current(), query?.from, PAGE_CHANGES)))
}
