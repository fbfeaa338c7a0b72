//! Tells the truth to whoever is catching up, but as little as it can and as late, and also when nobody has asked.

use rorqual_protocol::{Archive, Message};
use rorqual_types::{MemberId, MemberSet};

use super::{Adversary, Context};

/// An answer is this many Δ late, which is just within a request's first timeout.
const LATE_DELTAS: u64 = 3;
const UNASKED_ANSWERS: usize = 16;

pub(super) struct ShortAnswers;

/// Returns an answer with the headers up to the first certificate.
fn fewest_headers(context: &Context, from: u64) -> Option<Message> {
    let certificate = context.disk.next_certificate(from)?;
    let headers =
        (from..certificate.statement.commits).map(|index| context.disk.header(index)).collect::<Option<_>>()?;
    Some(Message::Headers { headers, certificate: Some(certificate) })
}

fn one_commit(context: &Context, from: u64) -> Option<Message> {
    Some(Message::Commits { from, ids: Vec::new(), payload: context.disk.transactions(from)? })
}

impl Adversary for ShortAnswers {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        let short = match &message {
            Message::Headers { headers, .. } => fewest_headers(context, headers[0].index),
            Message::Commits { from, .. } => one_commit(context, *from),
            Message::Relay(vertex) => Some(message.clone()).filter(|_| vertex.slot().position.round % 8 == 0),
            Message::SyncEnd { .. } => Some(Message::SyncEnd { more_from: Some(context.member.floor().next()) }),
            _ => return context.send(to, message),
        };
        short.into_iter().for_each(|short| context.send_after(LATE_DELTAS * context.scenario.delta_us, to, short));
    }

    fn receive(&mut self, context: &mut Context, from: MemberId, message: &Message) -> bool {
        if let Message::Status(status) = message {
            for index in (status.certified_commits..context.disk.commit_count()).take(UNASKED_ANSWERS) {
                let answers = [fewest_headers(context, index), one_commit(context, index)];
                answers.into_iter().flatten().for_each(|answer| context.send(MemberSet::only(from), answer));
            }
        }
        true
    }
}
