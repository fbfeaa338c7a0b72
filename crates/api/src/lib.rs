//! What members and their clients share: the HTTP API's formats, the genesis file, and a connection.
//!
//! Internal to Rorqual, with no stable API. The formats are stable.

#![forbid(unsafe_code)]

pub mod certified;
pub mod changes;
pub mod commit;
pub mod files;
pub mod model;
pub mod proof;
pub mod remote;
pub mod sealer;
