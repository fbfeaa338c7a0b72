//! The server's part of an OpenAPI description: the token, and the errors that any route can give.

use utoipa::openapi::header::Header;
use utoipa::openapi::path::Parameter;
use utoipa::openapi::schema::{KnownFormat, Schema, SchemaFormat};
use utoipa::openapi::security::{HttpAuthScheme, HttpBuilder, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Content, Object, OpenApi, Ref, RefOr, ResponseBuilder, Type};

use super::admission::needs_token;

const SCHEME: &str = "token";
/// Each is a status, and what it means where the route says nothing more exact.
const ERRORS: &[(&str, &str)] = &[
    ("400", "The query, the path or the body is wrong"),
    ("401", "The token is missing or wrong"),
    ("403", "This token, origin or host name may not do that, or only a member can"),
    ("429", "A limit is reached"),
    ("503", "The node cannot do that now"),
    ("default", "Any other error"),
];

/// Adds the token and the common errors. The token is described as optional, so that one description fits every member.
pub(crate) fn with_access_rules(mut description: OpenApi) -> OpenApi {
    let bearer = HttpBuilder::new().scheme(HttpAuthScheme::Bearer);
    let bearer = bearer.description(Some("Needed if the node's operator has set any")).build();
    description.components.get_or_insert_default().add_security_scheme(SCHEME, SecurityScheme::Http(bearer));
    description.security = Some(vec![SecurityRequirement::new(SCHEME, [""; 0]), SecurityRequirement::default()]);
    for (path, item) in &mut description.paths.paths {
        for operation in item.get.iter_mut().chain(&mut item.post) {
            operation.security = (!needs_token(path)).then(Vec::new);
            operation.parameters.iter_mut().flatten().for_each(make_unsigned);
            let responses = &mut operation.responses.responses;
            for (status, meaning) in ERRORS {
                responses
                    .entry((*status).into())
                    .or_insert_with(|| ResponseBuilder::new().description(*meaning).into());
            }
            for (status, response) in responses.iter_mut().filter(|(status, _)| !status.starts_with('2')) {
                let RefOr::T(response) = response else { continue };
                let body = Content::new(Some(Ref::from_schema_name("ErrorBody")));
                response.content.insert("application/json".into(), body);
                if ["429", "503"].contains(&status.as_str()) {
                    response.headers.insert("Retry-After".into(), Header::new(Object::with_type(Type::Integer)));
                }
            }
        }
    }
    description
}

/// Replaces an integer's format with its maximum. OpenAPI's formats are signed, so they would rule out half of what a
/// route takes.
fn make_unsigned(parameter: &mut Parameter) {
    let Some(RefOr::T(Schema::Object(schema))) = &mut parameter.schema else { return };
    let maximum = match schema.format {
        Some(SchemaFormat::KnownFormat(KnownFormat::Int32)) => u32::MAX.into(),
        Some(SchemaFormat::KnownFormat(KnownFormat::Int64)) => u64::MAX,
        _ => return,
    };
    schema.format = None;
    schema.maximum = Some(maximum.into());
}
