//! What an operator reads: status, health, and evidence of a broken enclave.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use rorqual_api::model::{self, Equivocated, Evidence, Late, Link, MemberStatus, Mempool, Status};
use rorqual_api::proof::BrokenEnclave;
use rorqual_enclave::SOFTWARE_WARNING;
use rorqual_link::LinkView;
use rorqual_protocol::{Activity, Halt, LateEvidence, Lateness, PeerView};
use rorqual_types::boundary::Platform;
use rorqual_types::{Chain, Seat};

use super::{Api, ApiError, Finality, Role};
use crate::board::Board;
use crate::health::{Examination, Problem};
use crate::run::TEST_ROOTS_WARNING;

/// This member, and its view of the others
#[utoipa::path(
    get,
    path = "/v1/status",
    responses(
        (status = 200, description = "Its state now", body = Status),
    ),
)]
pub(super) async fn status(State(api): State<Arc<Api>>) -> Json<Status> {
    Json(api.status().await)
}

impl Api {
    pub(super) async fn status(&self) -> Status {
        let of_role = match &self.role {
            Role::Member(member) => of_member(member.health.examine().await, &self.board),
            Role::Follower(following) => {
                let problems = following.health.problems();
                Status {
                    warning: problems.first().map(|problem| problem.message.clone()),
                    lag_commits: following.health.lag_commits(),
                    ..common(&self.lineage.current(), &self.board, &problems, "following")
                }
            }
        };
        let shown = self.shown();
        Status {
            commits: shown.commits(Finality::Ordered),
            certified_commits: shown.certified,
            first_commit: self.reader.log().first,
            halted: shown.halt.map(|halt| halt.to_string()),
            damage: self.reader.damage(),
            ..of_role
        }
    }
}

/// What every node can say. `ready` names its state if it has no problem.
pub(super) fn common(chain: &Chain, board: &Board, problems: &[Problem], ready: &str) -> Status {
    let describe = |it: &Problem| model::Problem { code: it.code.name().into(), message: it.message.clone() };
    Status {
        state: problems.first().map_or(ready, |problem| problem.code.name()).into(),
        problems: problems.iter().map(describe).collect(),
        enclave: platform_name(None),
        collateral: board.collateral.lock().clone(),
        reload_error: board.reload_error.lock().clone(),
        broadcast: chain.genesis().broadcast().name().into(),
        order: chain.genesis().order().name().into(),
        genesis: chain.root(),
        era: chain.era(),
        ..Status::default()
    }
}

fn of_member(Examination { view, chain, problems, .. }: Examination, board: &Board) -> Status {
    let warning = match view.enclave {
        Some(Platform::Software) => Some(SOFTWARE_WARNING),
        _ => chain.genesis().has_test_roots().then_some(TEST_ROOTS_WARNING),
    };
    // The view can be of an era that has just ended, whose members were numbered otherwise.
    let contacts = board.contacts(chain.era());
    let uplink = board.uplink.lock().upgrade().filter(|_| contacts.is_some());
    let duplicated = contacts.map(|contacts| contacts.duplicated()).unwrap_or_default();
    let describe = |(peer, seat): (PeerView, &Seat)| {
        let link = uplink.as_ref().and_then(|it| it.with(|uplink, now_us| uplink.view(now_us, peer.member)));
        member_status(link, duplicated.contains(peer.member), peer, seat)
    };
    Status {
        member: Some(view.member.0),
        term: view.term,
        round: view.round,
        enclave: platform_name(view.enclave),
        warning: warning.map(String::from),
        mempool: Mempool {
            transactions: view.mempool_transactions,
            bytes: view.mempool_bytes,
            unsent_bytes: view.unsent_bytes,
        },
        members: view.members.into_iter().zip(chain.committee().seats()).map(describe).collect(),
        ..common(&chain, board, &problems, "signing")
    }
}

fn platform_name(platform: Option<Platform>) -> String {
    platform.map_or("none", Platform::name).into()
}

fn member_status(link: Option<LinkView>, duplicated: bool, peer: PeerView, seat: &Seat) -> MemberStatus {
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
        duplicated,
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
    ),
)]
pub(super) async fn health() -> &'static str {
    "ok\n"
}

/// Whether this node can keep its promises now
#[utoipa::path(
    get,
    path = "/readyz",
    responses(
        (status = 200, description = "It is", body = String),
    ),
)]
pub(super) async fn readiness(State(api): State<Arc<Api>>) -> Result<&'static str, ApiError> {
    let (what, problems) = match &api.role {
        Role::Member(member) => ("member", member.health.recent_problems().await),
        Role::Follower(following) => ("follower", following.health.problems()),
    };
    match problems.first() {
        None => Ok("ready\n"),
        Some(problem) => Err(ApiError::unavailable(format!("this {what} is not ready: {}", problem.message))),
    }
}

/// Proof of a broken enclave
#[utoipa::path(
    get,
    path = "/v1/evidence",
    responses(
        (status = 200, description = "For `rorqual verify`", body = BrokenEnclave),
        (status = 404, description = "It holds none"),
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
