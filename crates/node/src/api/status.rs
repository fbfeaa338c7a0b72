//! What an operator reads: status, health, and evidence of a broken enclave.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use rorqual_api::model::{Equivocated, ErrorBody, Evidence, Late, Link, MemberStatus, Mempool, Status};
use rorqual_api::proof::BrokenEnclave;
use rorqual_enclave::SOFTWARE_WARNING;
use rorqual_link::LinkView;
use rorqual_protocol::{Activity, Halt, LateEvidence, Lateness, PeerView, View};
use rorqual_types::boundary::Platform;
use rorqual_types::sync::lock;
use rorqual_types::{Chain, MemberId, Seat};

use super::{Api, ApiError, Finality, Role};
use crate::follower::Following;
use crate::run::TEST_ROOTS_WARNING;

/// This member, and its view of the others
#[utoipa::path(
    get,
    path = "/v1/status",
    responses(
        (status = 200, description = "Its state now", body = Status),
        (status = "default", description = "Names the cause", body = ErrorBody),
    ),
)]
pub(super) async fn status(State(api): State<Arc<Api>>) -> Result<Json<Status>, ApiError> {
    api.status().await.map(Json)
}

impl Api {
    pub(super) async fn status(&self) -> Result<Status, ApiError> {
        let (of_role, chain) = match &self.role {
            Role::Member(_) => {
                let (view, chain) = self.ask(|member| (member.view(), member.chain().clone())).await?;
                let uplink = lock(&self.board.uplink).upgrade();
                let link = |peer| uplink.as_ref()?.with(|uplink, now_us| uplink.view(now_us, peer));
                (of_member(view, &chain, link), chain)
            }
            Role::Follower(following) => (of_follower(following), Chain::clone(&self.lineage.current())),
        };
        let shown = self.shown();
        Ok(Status {
            commits: shown.commits(Finality::Ordered),
            certified_commits: shown.certified,
            first_commit: self.reader.log().first,
            collateral: lock(&self.board.collateral).clone(),
            halted: shown.halt.map(|halt| halt.to_string()),
            damage: self.reader.damage(),
            broadcast: chain.genesis().broadcast().name().into(),
            order: chain.genesis().order().name().into(),
            genesis: chain.root(),
            era: chain.era(),
            ..of_role
        })
    }
}

fn of_member(view: View, chain: &Chain, link: impl Fn(MemberId) -> Option<LinkView>) -> Status {
    let warning = match view.enclave {
        Some(Platform::Software) => Some(SOFTWARE_WARNING),
        _ => chain.genesis().has_test_roots().then_some(TEST_ROOTS_WARNING),
    };
    let members = view.members.into_iter().zip(chain.committee().seats());
    Status {
        member: Some(view.member.0),
        term: view.term,
        round: view.round,
        enclave: platform_name(view.enclave),
        warning: warning.map(String::from),
        state: describe(&view.activity).0.into(),
        mempool: Mempool {
            transactions: view.mempool_transactions,
            bytes: view.mempool_bytes,
            unsent_bytes: view.unsent_bytes,
        },
        members: members.map(|(peer, seat)| member_status(link(peer.member), peer, seat)).collect(),
        ..Status::default()
    }
}

fn of_follower(following: &Following) -> Status {
    let warning = following.trouble();
    let state = if warning.is_some() { "cut_off" } else { "following" };
    Status { enclave: platform_name(None), state: state.into(), warning, ..Status::default() }
}

fn platform_name(platform: Option<Platform>) -> String {
    platform.map_or("none", Platform::name).into()
}

fn describe(activity: &Activity) -> (&'static str, &'static str) {
    match activity {
        Activity::Signing => ("signing", "it is signing"),
        Activity::NoQuorum => ("no_quorum", "it has links to less than a quorum"),
        Activity::AwaitingKey => {
            ("awaiting_key", "its enclave's key, or its lack of one, is not certified in this term yet")
        }
        Activity::CatchingUp => ("catching_up", "it is catching up"),
        Activity::Recovering => ("recovering", "it has lost stored data, and waits for a new term"),
        Activity::Halted(_) => ("halted", "it has halted"),
    }
}

fn member_status(link: Option<LinkView>, peer: PeerView, seat: &Seat) -> MemberStatus {
    let late = |Lateness { since_unix_ms, position, evidence }| Late {
        since_ms: since_unix_ms,
        term: position.term,
        round: position.round,
        evidence: match evidence {
            LateEvidence::EnclaveMark { header } => {
                Evidence::EnclaveMark { header_term: header.term, header_round: header.round }
            }
            LateEvidence::DelayMessages { from } => {
                Evidence::DelayMessages { from: from.iter().map(|it| it.0).collect() }
            }
        },
    };
    MemberStatus {
        member: peer.member.0,
        address: seat.address.clone(),
        weight: seat.weight,
        connected: peer.connected,
        enclave: platform_name(peer.enclave),
        key_refusal: peer.key_refusal,
        term: peer.latest_vertex.map(|position| position.term),
        round: peer.latest_vertex.map(|position| position.round),
        anchor: peer.is_anchor,
        late: peer.late.map(late),
        equivocated: peer.equivocated.map(|at| Equivocated { term: at.term, round: at.round }),
        link: link.map(|it| Link {
            bytes_per_second: it.bytes_per_s,
            round_trip_us: it.round_trip_us,
            backlog_bytes: it.backlog_bytes as u64,
        }),
    }
}

/// Whether the process lives
#[utoipa::path(
    get,
    path = "/healthz",
    responses(
        (status = 200, description = "It does", body = String),
        (status = "default", description = "Names the cause", body = ErrorBody),
    ),
)]
pub(super) async fn health() -> &'static str {
    "ok\n"
}

/// Whether this member is caught up and signing
#[utoipa::path(
    get,
    path = "/readyz",
    responses(
        (status = 200, description = "It is", body = String),
        (status = "default", description = "Names the cause", body = ErrorBody),
    ),
)]
pub(super) async fn readiness(State(api): State<Arc<Api>>) -> Result<&'static str, ApiError> {
    if let Role::Follower(following) = &api.role {
        return following.trouble().map_or(Ok("ready\n"), |why| Err(ApiError::unavailable(why)));
    }
    match api.ask(|member| member.view().activity).await? {
        Activity::Signing => Ok("ready\n"),
        other => Err(ApiError::unavailable(format!("this member is not ready: {}", describe(&other).1))),
    }
}

/// Proof of a broken enclave
#[utoipa::path(
    get,
    path = "/v1/evidence",
    responses(
        (status = 200, description = "For `rorqual verify`", body = BrokenEnclave),
        (status = "default", description = "Names the cause", body = ErrorBody),
    ),
)]
pub(super) async fn evidence(State(api): State<Arc<Api>>) -> Result<Json<BrokenEnclave>, ApiError> {
    let (era, activity) = api.ask(|member| (member.chain().clone(), member.view().activity)).await?;
    match activity {
        Activity::Halted(Halt::BrokenEnclave(proof)) if api.shown().halt.is_some() => {
            Ok(Json(BrokenEnclave::new(&era, &proof)))
        }
        _ => Err(ApiError::new(StatusCode::NOT_FOUND, "this member holds no proof of a broken enclave")),
    }
}
