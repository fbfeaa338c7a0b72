//! These adversaries have their enclaves' keys. Each signs rival vertices, and then attacks a step of the recovery.

mod drip;
mod false_witness;
mod many_ends;
mod rivals;
mod stolen_key;
mod twins;

pub(super) use drip::Drip;
pub(super) use false_witness::FalseWitness;
pub(super) use many_ends::ManyEnds;
pub(super) use rivals::send_with_rivals;
pub(super) use stolen_key::StolenKey;
pub(super) use twins::Twins;
