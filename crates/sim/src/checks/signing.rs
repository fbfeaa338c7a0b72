//! A correct member never sends two signatures that conflict, however it crashes.

use hashbrown::HashMap;
use rorqual_protocol::Message;
use rorqual_types::{Digest, MemberId, Position, Term};

use super::Verdict;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Subject {
    Vertex(Position),
    Key(Term, MemberId),
    Tip(u64),
    Checkpoint(Position),
}

#[derive(Default)]
pub(super) struct Signing {
    signed: HashMap<(MemberId, Subject), Digest>,
}

impl Signing {
    pub fn on_send(&mut self, from: MemberId, message: &Message) -> Verdict {
        let (subject, content) = match message {
            Message::Vertex(vertex) => (Subject::Vertex(vertex.slot().position), vertex.seal.digest()),
            Message::Key { echo, .. } | Message::Echo(echo) if echo.signer == from => {
                (Subject::Key(echo.claim.term, echo.claim.member), Digest(echo.claim.identity().signing.0))
            }
            Message::TipSignature(tip, _) => (Subject::Tip(tip.commits), tip.digest),
            Message::CheckpointSignature(id, _) => (Subject::Checkpoint(id.position), id.digest),
            _ => return Ok(()),
        };
        let is_same = *self.signed.entry((from, subject)).or_insert(content) == content;
        is_same.then_some(()).ok_or_else(|| format!("member {from} signed twice for {subject:?}"))
    }
}
