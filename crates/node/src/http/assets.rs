//! The dashboard's static files. They are the same at every member and tell nothing about it, so they need no token.

use axum::Router;
use axum::http::header;
use axum::routing::{MethodRouter, get};

/// Even if a transaction's bytes became markup, they could load and run nothing.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";
/// Each entry is a path, a media type and the file's text.
const FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("../../dashboard/index.html")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("../../dashboard/style.css")),
    ("/dashboard/main.js", SCRIPT, include_str!("../../dashboard/main.js")),
    ("/dashboard/dag.js", SCRIPT, include_str!("../../dashboard/dag.js")),
    ("/dashboard/page.js", SCRIPT, include_str!("../../dashboard/page.js")),
    ("/dashboard/recoveries.js", SCRIPT, include_str!("../../dashboard/recoveries.js")),
    ("/dashboard/submit.js", SCRIPT, include_str!("../../dashboard/submit.js")),
    ("/dashboard/token.js", SCRIPT, include_str!("../../dashboard/token.js")),
];

/// Returns a router that serves each file at its path.
pub(crate) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.iter().fold(Router::new(), |router, (path, media_type, text)| router.route(path, file(media_type, text)))
}

/// Returns whether the path is that of a static file.
pub(super) fn is_file(path: &str) -> bool {
    FILES.iter().any(|(known, ..)| *known == path)
}

fn file<S: Clone + Send + Sync + 'static>(media_type: &'static str, text: &'static str) -> MethodRouter<S> {
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    get(move || async move { (headers, text) })
}
