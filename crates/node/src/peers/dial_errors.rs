//! Explains to the operator why a member cannot be reached.

use std::io;

/// Logs why dialling fails, once for each run of the same cause.
#[derive(Default)]
pub(super) struct DialErrorLog(String);

impl DialErrorLog {
    pub fn note(&mut self, whom: impl std::fmt::Display, address: &str, error: &io::Error) {
        let cause = explain(error);
        if cause != self.0 {
            tracing::info!("cannot reach member {whom} at {address}: {cause}");
        }
        self.0 = cause;
    }
}

pub(super) fn explain(error: &io::Error) -> String {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => "whoever listens there does not have that member's key".into(),
        Some(rustls::Error::AlertReceived(_)) => "it does not know this member's key; compare the two genesis files, \
                                                  or wait until it has the change that adds this member"
            .into(),
        _ if error.kind() == io::ErrorKind::UnexpectedEof => "it closed the link".into(),
        _ => error.to_string(),
    }
}
