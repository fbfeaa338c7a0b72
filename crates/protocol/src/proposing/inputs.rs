//! What a proposal is made from, and where its vertices go.

use crate::broadcast::Broadcast;
use crate::keys::Keys;
use crate::ordering::Ordering;
use crate::sealing::Sealing;
use crate::submissions::Submissions;

pub(crate) struct Inputs<'a> {
    /// It has the parents and names the anchors. It is told what the new vertex links to, and is given that vertex.
    pub ordering: &'a mut Ordering,
    /// It gives the term, and is told each position that may be signed.
    pub keys: &'a mut Keys,
    /// It knows how far each parent has spread, and sends the new vertex.
    pub broadcast: &'a mut Broadcast,
    /// It gives the dealing or the approvals that ride in a vertex, and notes that they have.
    pub sealing: &'a mut Sealing,
    /// It gives the transactions, and takes them back if the proposal is abandoned.
    pub submissions: &'a mut Submissions,
}
