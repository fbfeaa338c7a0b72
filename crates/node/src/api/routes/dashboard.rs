//! The page at `/`, and what it reads. Nothing under `/dashboard/` is a stable interface.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use rorqual_protocol::VertexView;
use rorqual_types::commit::CommitHeader;
use serde_json::{Value, json};

use crate::api::{Api, status};
use crate::http::{ApiError, assets};

const ROUNDS: usize = 20;
pub(crate) fn routes() -> Router<Arc<Api>> {
    assets::routes().route("/dashboard/state", get(state))
}

async fn state(State(api): State<Arc<Api>>) -> Result<Json<Value>, ApiError> {
    let vertices = api.ask(|member| member.recent_vertices(ROUNDS)).await?;
    let status = status::of_node(&api).await;
    let headers = api.reads.last_headers(status.commits, ROUNDS as u64).await?;
    let vertex = |VertexView { slot, votes, is_delivered, is_first_anchor }| {
        json!({
            "term": slot.position.term,
            "round": slot.position.round,
            "author": slot.author.0,
            "votes": votes.iter().map(|voter| voter.0).collect::<Vec<_>>(),
            "ordered": is_delivered,
            "anchor": is_first_anchor,
        })
    };
    let commit = |header: &CommitHeader| {
        json!({
            "index": header.index,
            "term": header.position.term,
            "round": header.position.round,
            "transactions": header.transaction_count,
        })
    };
    let latency = &api.shared.metrics.latency;
    Ok(Json(json!({
        "status": status,
        "vertices": vertices.into_iter().map(vertex).collect::<Vec<_>>(),
        "commits": headers.iter().map(commit).collect::<Vec<_>>(),
        "ordered": headers.last().map_or(0, |it| it.transactions_through()),
        "timed": latency.get_sample_count(),
        "timed_seconds": latency.get_sample_sum(),
    })))
}
