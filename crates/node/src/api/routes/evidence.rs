//! `GET /v1/evidence`.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use rorqual_api::proof::BrokenEnclave;
use rorqual_protocol::message::Equivocation;
use rorqual_protocol::{Activity, Halt};
use rorqual_types::Chain;
use serde::Deserialize;

use crate::api::Api;
use crate::api::query::{CheckedQuery, Keys};
use crate::api::recoveries::recovered_eras;
use crate::http::ApiError;

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct Wanted {
    /// The era in which the enclave was broken. The default is the latest in which one was.
    #[param(nullable = false)]
    era: Option<u32>,
    /// The culprit, by its number in that era. The default is any.
    #[param(nullable = false)]
    member: Option<u32>,
}

impl Keys for Wanted {
    const KEYS: &[&str] = &["era", "member"];
}

impl Wanted {
    fn is_in(&self, era: &Chain) -> bool {
        self.era.is_none_or(|wanted| wanted == era.era())
    }

    fn pick<'a>(&self, era: &Chain, mut proofs: impl Iterator<Item = &'a Equivocation>) -> Option<BrokenEnclave> {
        let proof = proofs.find(|proof| self.member.is_none_or(|wanted| wanted == u32::from(proof.slot().author.0)));
        proof.filter(|_| self.is_in(era)).map(|proof| BrokenEnclave::new(era, proof))
    }
}

/// Proof of a broken enclave
#[utoipa::path(
    get,
    path = "/v1/evidence",
    params(Wanted),
    responses(
        (status = 200, description = "For `rorqual verify`", body = BrokenEnclave),
        (status = 404, description = "It holds none"),
    ),
)]
pub(crate) async fn evidence(
    State(api): State<Arc<Api>>,
    CheckedQuery(wanted): CheckedQuery<Wanted>,
) -> Result<Json<BrokenEnclave>, ApiError> {
    let held = held_by_member(&api, &wanted).await?;
    // This is read second, so that a proof is in one place or the other while its era ends.
    let chain = api.latest_era.current();
    let recorded = recovered_eras(&chain)
        .filter(|(ended, _)| wanted.is_in(ended))
        .find_map(|(ended, began)| wanted.pick(ended, Equivocation::that_began(began).iter()));
    let latest = held.into_iter().chain(recorded).max_by_key(BrokenEnclave::era);
    latest.map(Json).ok_or_else(|| {
        let which = if wanted.era.is_some() || wanted.member.is_some() { " for that era and member" } else { "" };
        ApiError::new(StatusCode::NOT_FOUND, format!("this node holds no proof of a broken enclave{which}"))
    })
}

/// Returns a proof on which the member has frozen or halted in its present era.
async fn held_by_member(api: &Api, wanted: &Wanted) -> Result<Option<BrokenEnclave>, ApiError> {
    if api.member().is_err() {
        return Ok(None);
    }
    let (era, activity) = api.ask(|member| (member.chain().clone(), member.view().activity)).await?;
    let proofs = match activity {
        Activity::Frozen(freeze) => freeze.proofs,
        Activity::Halted(Halt::BrokenEnclave(proof)) if api.visible().halt.is_some() => vec![proof],
        _ => Vec::new(),
    };
    Ok(wanted.pick(&era, proofs.iter().map(Arc::as_ref)))
}
