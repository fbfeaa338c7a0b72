//! Describes for OpenAPI the bodies that are written and read without serde.

use rorqual_types::limits::MAX_TRANSACTION_BYTES;
use utoipa::openapi::{KnownFormat, ObjectBuilder, RefOr, Schema, SchemaFormat, Type};
use utoipa::{PartialSchema, ToSchema};

/// One line of the log.
#[derive(ToSchema)]
#[schema(as = Commit)]
#[expect(dead_code, reason = "only its schema is used")]
pub(super) struct CommitSchema {
    /// From 0, with no gaps.
    index: u64,
    #[schema(pattern = "^[0-9a-f]{64}$")]
    digest: String,
    /// The digest of the commit before, or the genesis hash.
    #[schema(pattern = "^[0-9a-f]{64}$")]
    previous: String,
    /// Unix time, as the members have agreed on it.
    timestamp_ms: u64,
    /// It is left out if no transaction was sealed.
    #[schema(nullable = false)]
    sealed: Option<Vec<Sealed>>,
    /// Each in hex, with sealed ones opened. A void one is empty.
    transactions: Vec<String>,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only its schema is used")]
pub(super) struct Sealed {
    position: u32,
    /// The SHA-256 of the envelope.
    #[schema(pattern = "^[0-9a-f]{64}$")]
    id: String,
    /// Whether it did not open.
    void: bool,
}

/// Bytes as they are.
#[derive(ToSchema)]
#[schema(value_type = String, format = Binary)]
#[expect(dead_code, reason = "only its schema is used")]
pub(super) struct Binary(Vec<u8>);

pub(super) struct Transaction;

impl ToSchema for Transaction {}

impl PartialSchema for Transaction {
    fn schema() -> RefOr<Schema> {
        let bytes =
            ObjectBuilder::new().schema_type(Type::String).format(Some(SchemaFormat::KnownFormat(KnownFormat::Binary)));
        bytes.min_length(Some(1)).max_length(Some(MAX_TRANSACTION_BYTES)).into()
    }
}
