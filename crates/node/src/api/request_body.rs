//! Reads a submission's body, within the memory that all clients share.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use bytes::Bytes;
use http_body_util::BodyExt;
use tokio::time::timeout;

use super::Api;
use crate::clients::{Allocation, Budget, ClientId};
use crate::http::ApiError;

const BODY_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) fn over_budget(api: &Api, budget: &Budget, what: &str) -> ApiError {
    api.shared.metrics.refused.inc();
    let limit_bytes = budget.limit_bytes;
    ApiError::too_many(format!(
        "{what}; the limit is {limit_bytes} bytes for all clients, and 3/4 of what is left for one"
    ))
}

pub(super) fn too_many_bodies(api: &Api) -> ApiError {
    over_budget(api, &api.body_budget, "too many requests are being read at once")
}

pub(super) fn announced_bytes(body: &Body) -> usize {
    usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX)
}

/// Reads a body, or returns `refusal` if there is one. The budget is taken as bytes arrive, so a client cannot hold it
/// by announcing a body and sending none. A body that is refused for lack of room is still read to its end, so that its
/// connection can be used again.
pub(super) async fn read(
    api: &Api,
    client: &ClientId,
    mut body: Body,
    limit_bytes: usize,
    what: &str,
    refusal: Option<ApiError>,
) -> Result<(Bytes, Allocation), ApiError> {
    let too_large = || {
        let message = format!("{what} has at most {limit_bytes} bytes ({} MiB), and this has more", limit_bytes >> 20);
        ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message).closing()
    };
    let announced = announced_bytes(&body);
    if announced > limit_bytes {
        return Err(too_large());
    }
    let mut received = refusal.map_or_else(|| Ok((Vec::new(), api.body_budget.allocate(client))), Err);
    let mut length = 0;
    let receive = async {
        while let Some(frame) = body.frame().await {
            let data =
                frame.map_err(|_| ApiError::bad_request("the body is cut short"))?.into_data().unwrap_or_default();
            length += data.len();
            if length > limit_bytes {
                return Err(too_large());
            }
            let Ok((bytes, memory)) = &mut received else { continue };
            if memory.grow(data.len()) {
                bytes.reserve_exact(announced.saturating_sub(bytes.len()));
                bytes.extend_from_slice(&data);
            } else {
                received = Err(too_many_bodies(api));
            }
        }
        Ok(())
    };
    let late = |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, format!("the body took over {BODY_TIMEOUT:?} to arrive"));
    timeout(BODY_TIMEOUT, receive).await.map_err(late)??;
    let (mut bytes, memory) = received?;
    bytes.shrink_to_fit();
    Ok((bytes.into(), memory))
}
