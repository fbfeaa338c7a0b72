//! Lists the routes of the API, and serves them.

use std::sync::Arc;

use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use rorqual_api::model::ErrorBody;
use tokio::net::TcpListener;
use tokio::sync::watch;
use utoipa::OpenApi;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Api;
use super::routes::{
    changes, commits, dashboard, evidence, metrics, openings, sealing, status, submit, tip, transactions,
};
use crate::http::{self, ApiError, ApiPolicy};
use crate::shared::Finality;

#[derive(OpenApi)]
#[openapi(
    info(title = "Rorqual", description = "Any member takes any request. Bytes in JSON are lower-case hex."),
    components(schemas(Finality, ErrorBody))
)]
struct Description;

/// Serves the API until `stop` ends, and then drains it.
pub(crate) async fn serve(
    api: Arc<Api>,
    listener: &TcpListener,
    policy: watch::Receiver<Arc<ApiPolicy>>,
    stop: impl Future<Output = ()>,
) {
    let reader_budget = Arc::clone(&api.reader_budget);
    let shared = Arc::clone(&api.shared);
    http::serve(listener, router(api), policy, shared, reader_budget, stop).await;
}

fn router(api: Arc<Api>) -> Router {
    let (router, description) = OpenApiRouter::with_openapi(Description::openapi())
        .routes(routes!(submit::transaction))
        .routes(routes!(submit::batch))
        .routes(routes!(transactions::status))
        .routes(routes!(transactions::proof))
        .routes(routes!(transactions::proof_by_place))
        .routes(routes!(tip::report))
        .routes(routes!(commits::stream))
        .routes(routes!(commits::certified))
        .routes(routes!(openings::voucher))
        .routes(routes!(changes::list))
        .routes(routes!(changes::genesis))
        .routes(routes!(sealing::key))
        .routes(routes!(status::status))
        .routes(routes!(evidence::evidence))
        .routes(routes!(status::health))
        .routes(routes!(status::readiness))
        .routes(routes!(metrics::metrics))
        .split_for_parts();
    let description = http::with_access_rules(description);
    router
        .route("/openapi.json", get(move || std::future::ready(Json(description.clone()))))
        .merge(api.member().map_or_else(|_| Router::new(), |_| dashboard::routes()))
        .fallback(async || ApiError::new(StatusCode::NOT_FOUND, "there is no such route; start from /v1/status"))
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method")
        })
        .with_state(api)
}
