//! Decides whether a request reaches its route.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::access::Rights;
use super::bodies::{RequestBody, ResponseBody};
use super::readers::Readers;
use super::{ApiError, ApiPolicy, assets, browsers};
use crate::clients::{ClientId, Exceeded, QuotaPermit, Rates};
use crate::shared::SharedState;

const HEALTH: &str = "/healthz";
const READINESS: &str = "/readyz";

/// Holds what the middleware needs in order to admit or refuse a request.
pub(super) struct Admission {
    pub policy: watch::Receiver<Arc<ApiPolicy>>,
    pub shared: Arc<SharedState>,
    pub readers: Readers,
    /// Once this is cancelled, new requests get 503.
    pub draining: CancellationToken,
    /// Once this is cancelled, requests under way get 503 too.
    pub overdue: CancellationToken,
}

/// Carries the address at the other end of a request's connection.
#[derive(Clone, Copy)]
pub(super) struct Peer(pub IpAddr);

/// Describes a request that has been let in.
struct Admitted {
    client: ClientId,
    /// The request's address and its named token each pay for what it submits.
    payers: Vec<(ClientId, Rates)>,
    permits: Vec<QuotaPermit>,
    /// Holds the rights that allowed the request. It is `None` for a route that is open to all.
    needed: Option<Rights>,
}

/// Returns whether a path is behind the token. Probes carry none, and a browser has none until the dashboard has asked
/// for it.
pub(super) fn needs_token(path: &str) -> bool {
    path != HEALTH && path != READINESS && !assets::is_file(path)
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// Admits or refuses a request, and adds the CORS headers to the answer.
pub(super) async fn middleware(State(admission): State<Arc<Admission>>, request: Request, next: Next) -> Response {
    let mut updates = admission.policy.clone();
    let policy = Arc::clone(&updates.borrow_and_update());
    let origin = policy.access.browsers.allowed_origin(request.headers());
    let mut response = if origin.is_some() && request.method() == Method::OPTIONS {
        browsers::preflight()
    } else {
        match admission.admit(&policy, &request) {
            Ok(admitted) => admission.run(request, next, admitted, updates).await,
            Err(error) => refuse(request, error),
        }
    };
    browsers::add_cors_headers(&mut response, &policy.access.browsers, origin);
    response
}

impl Admission {
    fn admit(&self, policy: &ApiPolicy, request: &Request) -> Result<Admitted, ApiError> {
        let access = &policy.access;
        let path = request.uri().path();
        let headers = request.headers();
        let Some(&Peer(peer)) = request.extensions().get() else { return Err(ApiError::stopping()) };
        let address = access.client_address(peer, headers);
        let mut admitted =
            Admitted { client: ClientId::of_address(address), payers: Vec::new(), permits: Vec::new(), needed: None };
        if path != HEALTH && self.draining.is_cancelled() {
            return Err(ApiError::stopping());
        }
        if path == HEALTH || path == READINESS {
            return Ok(admitted);
        }

        let submits = request.method() == Method::POST;
        let limits = access.limits_of(address);
        // This comes before the token is checked, so that guessing is limited too.
        self.charge(&mut admitted, limits.map(|limits| limits.rates).unwrap_or_default(), submits, "an address")?;
        // The connections of an address that comes by no proxy have been counted already.
        self.acquire(&mut admitted, limits.and_then(|it| it.connections).filter(|_| address != peer), "an address")?;
        if !needs_token(path) {
            return Ok(admitted);
        }

        let needed = *admitted.needed.insert(Rights::needed_for(request.method(), path));
        match access.authorize(bearer_token(headers), needed)? {
            Some(grant) => {
                if let Some(name) = &grant.name {
                    admitted.client = ClientId::Named(Arc::clone(name));
                    self.charge(&mut admitted, grant.rates, submits, "this token")?;
                    self.acquire(&mut admitted, grant.connections, "this token")?;
                }
            }
            // A browser never adds a token by itself, so only a request without one can have been sent unawares.
            None => {
                if policy.tls.is_none() && peer.to_canonical().is_loopback() {
                    access.browsers.check_host(headers)?;
                }
                access.browsers.check_origin(headers)?;
            }
        }
        Ok(admitted)
    }

    fn charge(&self, admitted: &mut Admitted, rates: Rates, submits: bool, who: &str) -> Result<(), ApiError> {
        let allowed = self.shared.quotas.admit(&admitted.client, rates, submits, Instant::now());
        allowed
            .map_err(|Exceeded { limit, wait }| self.too_many(format!("{who} may send at most {limit}")).after(wait))?;
        admitted.payers.extend(rates.bytes_per_s.map(|_| (admitted.client.clone(), rates)));
        Ok(())
    }

    fn acquire(&self, admitted: &mut Admitted, most: Option<usize>, who: &str) -> Result<(), ApiError> {
        let Some(most) = most else { return Ok(()) };
        let permit = self.shared.quotas.acquire(&admitted.client);
        if permit.count > most {
            return Err(self.too_many(format!("{who} may have at most {most} requests under way")));
        }
        admitted.permits.push(permit);
        Ok(())
    }

    fn too_many(&self, message: String) -> ApiError {
        self.shared.metrics.limited.inc();
        ApiError::too_many(message)
    }

    /// Runs the route. It charges for the body as that arrives, and breaks off a stream whose token is withdrawn.
    async fn run(
        &self,
        mut request: Request,
        next: Next,
        Admitted { client, payers, permits, needed }: Admitted,
        mut updates: watch::Receiver<Arc<ApiPolicy>>,
    ) -> Response {
        let token = bearer_token(request.headers()).map(str::to_owned);
        request.extensions_mut().insert(self.readers.clone());
        request.extensions_mut().insert(client);
        let quotas = Arc::clone(&self.shared.quotas);
        let request = with_lingering_body(request, move |bytes| {
            payers.iter().for_each(|(client, rates)| quotas.charge_bytes(client, *rates, bytes, Instant::now()));
        });
        let response = tokio::select! {
            biased;
            response = next.run(request) => response,
            () = self.overdue.cancelled() => ApiError::stopping().into_response(),
        };
        response.map(|body| {
            ResponseBody::wrap(body, move || {
                // A streamed answer keeps its slots to its end.
                let _permits = &permits;
                let Some(needed) = needed.filter(|_| updates.has_changed().unwrap_or(false)) else { return true };
                updates.borrow_and_update().access.authorize(token.as_deref(), needed).is_ok()
            })
        })
    }
}

fn with_lingering_body(request: Request, on_bytes: impl FnMut(usize) + Send + Unpin + 'static) -> Request {
    let expects_continue = request.headers().contains_key(header::EXPECT);
    request.map(|body| RequestBody::wrap(body, expects_continue, on_bytes))
}

/// Answers with `error` and closes the connection. A client that is over a rate keeps its connection, since a new one
/// would cost this node more.
pub(super) fn refuse(request: Request, error: ApiError) -> Response {
    drop(with_lingering_body(request, |_| ()));
    if error.is_too_many() { error } else { error.closing() }.into_response()
}
