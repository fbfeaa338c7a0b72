//! Keeps web pages from using a visitor's access to the API, and lets in the origins that the operator names.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};

use super::ApiError;

/// This stands for every origin or host.
pub(crate) const ANY: &str = "*";

/// Lists the origins and host names that the operator allows, in lower case.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Browsers {
    pub origins: Vec<String>,
    pub hosts: Vec<String>,
}

fn text(headers: &HeaderMap, name: impl header::AsHeaderName) -> Option<&str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

fn has(list: &[String], item: &str) -> bool {
    list.iter().any(|listed| listed == ANY || listed.eq_ignore_ascii_case(item))
}

impl Browsers {
    /// Returns the request's origin, if the operator allows it.
    pub(super) fn allowed_origin(&self, headers: &HeaderMap) -> Option<HeaderValue> {
        text(headers, header::ORIGIN).filter(|origin| has(&self.origins, origin))?;
        headers.get(header::ORIGIN).cloned()
    }

    /// Refuses a request from a page of another origin. A browser sends a POST from any page without asking first, and
    /// only hides the answer.
    pub(super) fn check_origin(&self, headers: &HeaderMap) -> Result<(), ApiError> {
        let Some(origin) = text(headers, header::ORIGIN) else { return Ok(()) };
        let is_own = origin.split_once("://").zip(text(headers, header::HOST));
        let is_own = is_own.is_some_and(|((_, authority), host)| authority.eq_ignore_ascii_case(host));
        // A proxy may have changed `Host`. No script can set this header.
        if is_own || text(headers, "sec-fetch-site") == Some("same-origin") || has(&self.origins, origin) {
            return Ok(());
        }
        let message = format!("a page of the origin {origin:?} may not call this API; add it to `origins` under [api]");
        Err(ApiError::new(StatusCode::FORBIDDEN, message))
    }

    /// Refuses an unknown host name, for plain HTTP over loopback. A page whose own name comes to lead there has the
    /// API's origin (DNS rebinding).
    pub(super) fn check_host(&self, headers: &HeaderMap) -> Result<(), ApiError> {
        let Some(host) = text(headers, header::HOST) else { return Ok(()) };
        let name = host.parse::<Authority>().map_or_else(|_| host.into(), |it| it.host().to_ascii_lowercase());
        let name = name.trim_matches(['[', ']']);
        // A stranger can own none of these.
        let is_local = name.parse::<IpAddr>().is_ok()
            || !name.contains('.')
            || name.trim_end_matches('.').rsplit('.').next() == Some("localhost")
            || name == "localhost.localdomain";
        if is_local || has(&self.hosts, name) {
            return Ok(());
        }
        let message =
            format!("this API on loopback does not answer to the name {name:?}; add it to `hosts` under [api]");
        Err(ApiError::new(StatusCode::FORBIDDEN, message))
    }
}

pub(super) fn preflight() -> Response {
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, content-type, accept"),
        (header::ACCESS_CONTROL_MAX_AGE, "600"),
    ];
    (StatusCode::NO_CONTENT, headers).into_response()
}

/// Lets a page read the answer. `origin` is the request's, if that is allowed.
pub(super) fn add_cors_headers(response: &mut Response, browsers: &Browsers, origin: Option<HeaderValue>) {
    let headers = response.headers_mut();
    if !browsers.origins.is_empty() {
        headers.append(header::VARY, HeaderValue::from_static("origin"));
    }
    if let Some(origin) = origin {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("retry-after"));
    }
}
