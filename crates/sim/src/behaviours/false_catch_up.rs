//! Lies to whoever is catching up. It forges scores, delivered slots, headers and commits, and claims to have pruned.

use std::sync::Arc;

use rand::Rng;
use rorqual_protocol::{CertifiedCheckpoint, Message};
use rorqual_types::{MemberId, MemberSet, Payload};

use super::{Adversary, Context};

#[derive(Default)]
pub(super) struct FalseCatchUp {
    /// This is the last checkpoint that it forged.
    forged: Option<Arc<CertifiedCheckpoint>>,
}

fn forge(real: &CertifiedCheckpoint) -> Arc<CertifiedCheckpoint> {
    let mut forged = real.clone();
    let order = &mut forged.checkpoint.order;
    order.delivered.clear();
    order.progress.reputation.standings.rotate_left(1);
    order.progress.timestamp_ms += 1000;
    forged.certificate.statement = forged.checkpoint.id();
    Arc::new(forged)
}

impl Adversary for FalseCatchUp {
    fn send(&mut self, context: &mut Context, to: MemberSet, mut message: Message) {
        match &mut message {
            Message::Headers { .. } | Message::Commits { .. } if context.random.random_ratio(1, 3) => {
                message = Message::Pruned { first_commit: u64::MAX };
            }
            Message::Checkpoint(real) => *real = Arc::clone(self.forged.insert(forge(real))),
            Message::Headers { headers, certificate } => {
                headers.truncate(1);
                headers[0].timestamp_ms += 1;
                *certificate = None;
            }
            Message::Commits { ids, payload, .. } => {
                ids.reverse();
                *payload = Payload::from_transactions(payload.iter().map(|it| [it, b"!"].concat())).unwrap_or_default();
            }
            Message::Relay(_) => return,
            Message::SyncEnd { more_from } => *more_from = Some(context.member.output()),
            _ => {}
        }
        context.send(to, message);
    }

    /// Answers at once, to be the first.
    fn receive(&mut self, context: &mut Context, from: MemberId, message: &Message) -> bool {
        if let (Message::Sync { .. }, Some(forged)) = (message, &self.forged) {
            context.send(MemberSet::only(from), Message::Checkpoint(Arc::clone(forged)));
        }
        true
    }
}
