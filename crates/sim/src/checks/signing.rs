//! A correct member never sends two signatures that conflict, however it crashes.

use hashbrown::HashMap;
use rorqual_protocol::Message;
use rorqual_protocol::message::Backing;
use rorqual_protocol::plan::{Attempt, Phase};
use rorqual_types::{Digest, MemberId, Position, Slot, Term};

use super::Verdict;

/// A correct member signs at most one content for each subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Subject {
    Vertex(Position),
    Vote(Slot),
    Key(Term, MemberId),
    Tip(u64),
    Checkpoint(Position),
    End(Position),
    /// The flag is set for a confirmation.
    PlanVote(Attempt, bool),
    /// No two correct members may sign different ones either.
    Resumption,
}

#[derive(Default)]
pub(super) struct Signing {
    /// This is the first content that each member signed for each subject.
    signed: HashMap<(MemberId, Subject), Digest>,
}

impl Signing {
    pub fn on_send(&mut self, from: MemberId, message: &Message) -> Verdict {
        let (subject, content) = match message {
            Message::Vertex(vertex) => (Subject::Vertex(vertex.slot().position), vertex.endorsement.digest()),
            Message::Chunk(chunk) if chunk.offer.ballot.slot.author == from => {
                (Subject::Vertex(chunk.offer.ballot.slot.position), chunk.offer.ballot.digest)
            }
            Message::Votes(votes) => {
                let mut first_steps =
                    votes.iter().filter(|it| matches!(it.backing, Backing::Signed(_) | Backing::Echo));
                return first_steps.try_for_each(|it| self.note(from, Subject::Vote(it.ballot.slot), it.ballot.digest));
            }
            Message::VoteCertificate(it) if it.signatures.iter().any(|(signer, _)| *signer == from) => {
                (Subject::Vote(it.statement.slot), it.statement.digest)
            }
            Message::Key { echo, .. } | Message::Echo(echo) if echo.signer == from => {
                (Subject::Key(echo.claim.term, echo.claim.member), Digest::of("claim", &echo.claim))
            }
            Message::TipSignature(tip, _) => (Subject::Tip(tip.commits), tip.digest),
            Message::CheckpointSignature(id, _) => (Subject::Checkpoint(id.position), id.digest),
            Message::End(end, _) => (Subject::End(end.output), end.ending),
            Message::PlanVote(vote, _) => (Subject::PlanVote(vote.attempt, vote.phase == Phase::Confirm), vote.plan),
            Message::Resumed { resumption, .. } => {
                let verdict = self.note(MemberId(0), Subject::Resumption, Digest::of("resumption", resumption));
                return verdict.map_err(|_| "agreement: correct members have signed two resumptions".into());
            }
            _ => return Ok(()),
        };
        self.note(from, subject, content)
    }

    fn note(&mut self, from: MemberId, subject: Subject, content: Digest) -> Verdict {
        let is_same = *self.signed.entry((from, subject)).or_insert(content) == content;
        is_same.then_some(()).ok_or_else(|| format!("member {from} signed twice for {subject:?}"))
    }
}
