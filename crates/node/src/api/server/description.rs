//! The guard's part of an OpenAPI description.

use utoipa::openapi::OpenApi;
use utoipa::openapi::security::{HttpAuthScheme, HttpBuilder, SecurityRequirement, SecurityScheme};

use super::gate::needs_token;

const SCHEME: &str = "token";

/// The token is described as optional, so that one description fits every member.
pub(crate) fn with_security(mut description: OpenApi) -> OpenApi {
    let bearer = HttpBuilder::new().scheme(HttpAuthScheme::Bearer);
    let bearer = bearer.description(Some("Needed if the member has a `token_file`")).build();
    description.components.get_or_insert_default().add_security_scheme(SCHEME, SecurityScheme::Http(bearer));
    description.security = Some(vec![SecurityRequirement::new(SCHEME, [""; 0]), SecurityRequirement::default()]);
    let open = description.paths.paths.iter_mut().filter(|(path, _)| !needs_token(path));
    for operation in open.filter_map(|(_, item)| item.get.as_mut()) {
        operation.security = Some(Vec::new());
    }
    description
}
