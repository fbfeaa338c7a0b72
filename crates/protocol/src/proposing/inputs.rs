//! What a proposal is made from, and where its vertices go.

use crate::broadcast::Broadcast;
use crate::keys::Keys;
use crate::ordering::Ordering;
use crate::sealing::Sealing;
use crate::submissions::Submissions;

pub(crate) struct Inputs<'a> {
    /// Its DAG has the parents, and its rule names the anchors.
    pub ordering: &'a mut Ordering,
    /// It gives the term, and records what may be signed.
    pub keys: &'a mut Keys,
    /// It knows how far each parent has spread, and sends the new vertex.
    pub broadcast: &'a mut Broadcast,
    /// It gives the dealing or the approvals that ride in a vertex.
    pub sealing: &'a mut Sealing,
    /// It gives the transactions.
    pub submissions: &'a mut Submissions,
}
