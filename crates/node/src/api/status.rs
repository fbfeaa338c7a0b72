//! Builds the status, which `/v1/status`, the metrics and the dashboard all show.

use rorqual_api::model::{self, Equivocated, Evidence, Late, Link, MemberStatus, Mempool, Status};
use rorqual_enclave::SOFTWARE_WARNING;
use rorqual_link::LinkView;
use rorqual_protocol::{Activity, LateEvidence, Lateness, PeerView};
use rorqual_types::boundary::Platform;
use rorqual_types::{Chain, Seat};

use super::{Api, Role, recoveries};
use crate::health::HealthReport;
use crate::shared::{Finality, Problem, SharedState};
use crate::warnings::TEST_ROOTS_WARNING;

/// Returns the status of a member with a seat, or of a follower.
pub(super) async fn of_node(api: &Api) -> Status {
    let of_role = match &api.role {
        Role::Member(member) => of_member(member.health.check().await, &api.shared),
        Role::Follower(follower) => {
            let problems = follower.health.problems();
            Status {
                warning: problems.first().map(|problem| problem.message.clone()),
                lag_commits: follower.health.lag_commits(),
                ..common(&api.latest_era.current(), &api.shared, &problems, "following")
            }
        }
    };
    let visible = api.visible();
    Status {
        commits: visible.commits(Finality::Ordered),
        certified_commits: visible.certified,
        first_commit: api.reader.log().first,
        halted: visible.halt.map(|halt| halt.to_string()),
        taken_back: visible.taken_back,
        damage: api.reader.corruption(),
        ..of_role
    }
}

/// Returns the part of the status that every node has. `ready` names its state if it has no problem.
pub(super) fn common(chain: &Chain, shared: &SharedState, problems: &[Problem], ready: &str) -> Status {
    let describe = |it: &Problem| model::Problem { code: it.code.name().into(), message: it.message.clone() };
    Status {
        state: problems.first().map_or(ready, |problem| problem.code.name()).into(),
        problems: problems.iter().map(describe).collect(),
        enclave: platform_name(None),
        collateral: shared.collateral.lock().clone(),
        reload_error: shared.reload_error.lock().clone(),
        broadcast: chain.genesis().broadcast().name().into(),
        order: chain.genesis().order().name().into(),
        genesis: chain.root(),
        era: chain.era(),
        recoveries: recoveries::past(chain),
        convicted: chain.genesis().convicted().iter().map(|member| member.0).collect(),
        ..Status::default()
    }
}

fn of_member(HealthReport { view, chain, problems, .. }: HealthReport, shared: &SharedState) -> Status {
    let warning = match view.enclave {
        Some(Platform::Software) => Some(SOFTWARE_WARNING),
        _ => chain.genesis().has_test_roots().then_some(TEST_ROOTS_WARNING),
    };
    // The view can be of an era that has just ended, whose members were numbered otherwise.
    let contacts = shared.contacts(chain.era());
    let uplink = shared.uplink.lock().upgrade().filter(|_| contacts.is_some());
    let duplicated = contacts.map(|contacts| contacts.duplicated()).unwrap_or_default();
    let describe = |(peer, seat): (PeerView, &Seat)| {
        let link = uplink.as_ref().and_then(|it| it.with(|uplink, now_us| uplink.view(now_us, peer.member)));
        member_status(link, duplicated.contains(peer.member), peer, seat)
    };
    let frozen = match &view.activity {
        Activity::Frozen(freeze) => Some(recoveries::under_way(&chain, freeze)),
        _ => None,
    };
    Status {
        frozen,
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
        ..common(&chain, shared, &problems, "signing")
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
