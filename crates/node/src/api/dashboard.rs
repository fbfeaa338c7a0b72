//! The page at `/`, and what it reads. Nothing under `/dashboard/` is a stable interface.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::routing::{MethodRouter, get};
use axum::{Json, Router};
use rorqual_protocol::VertexView;
use rorqual_types::commit::CommitHeader;
use serde_json::{Value, json};

use super::{Api, ApiError};

const ROUNDS: usize = 20;
/// Even if a transaction's bytes became markup, they could load and run nothing.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";
/// Path, media type and text.
const FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("../../dashboard/index.html")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("../../dashboard/style.css")),
    ("/dashboard/main.js", SCRIPT, include_str!("../../dashboard/main.js")),
    ("/dashboard/dag.js", SCRIPT, include_str!("../../dashboard/dag.js")),
    ("/dashboard/page.js", SCRIPT, include_str!("../../dashboard/page.js")),
    ("/dashboard/submit.js", SCRIPT, include_str!("../../dashboard/submit.js")),
    ("/dashboard/token.js", SCRIPT, include_str!("../../dashboard/token.js")),
];

pub(super) fn routes() -> Router<Arc<Api>> {
    let router = Router::new().route("/dashboard/state", get(state));
    FILES.iter().fold(router, |router, (path, media_type, text)| router.route(path, file(media_type, text)))
}

/// These are the same at every member, and tell nothing about it.
pub(super) fn is_file(path: &str) -> bool {
    FILES.iter().any(|(known, ..)| *known == path)
}

fn file(media_type: &'static str, text: &'static str) -> MethodRouter<Arc<Api>> {
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    get(move || async move { (headers, text) })
}

async fn state(State(api): State<Arc<Api>>) -> Result<Json<Value>, ApiError> {
    let (vertices, status) = (api.ask(|member| member.recent_vertices(ROUNDS)).await?, api.status().await);
    let headers = api.last_headers(status.commits, ROUNDS as u64).await?;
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
    let commit = |it: &CommitHeader| json!({ "index": it.index, "term": it.position.term, "round": it.position.round, "transactions": it.transaction_count });
    let latency = &api.board.meters.latency;
    Ok(Json(json!({
        "status": status,
        "vertices": vertices.into_iter().map(vertex).collect::<Vec<_>>(),
        "commits": headers.iter().map(commit).collect::<Vec<_>>(),
        "ordered": headers.last().map_or(0, |it| it.transactions_through()),
        "timed": latency.get_sample_count(),
        "timed_seconds": latency.get_sample_sum(),
    })))
}
