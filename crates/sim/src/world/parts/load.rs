//! Keeps what the clients have sent, and what was promised to them.

use std::collections::VecDeque;

use hashbrown::HashMap;
use rorqual_protocol::{Batch, Ticket};
use rorqual_types::envelope::SealingKey;
use rorqual_types::{MemberId, Payload, TransactionId};

#[derive(Clone, Copy)]
pub(crate) struct Sent {
    /// The transaction was first submitted at this time.
    pub submitted_us: u64,
    /// A correct member has accepted it.
    pub is_accepted: bool,
    /// A correct member has shown it in its log.
    pub is_ordered: bool,
}

pub(crate) struct Load {
    transaction_bytes: usize,
    /// This is the first sealing key that a correct member could prove.
    pub sealing_key: Option<SealingKey>,
    /// This has every transaction that was submitted to a running member.
    pub sent: HashMap<TransactionId, Sent>,
    /// For each machine, these submissions await its promise, oldest first.
    tickets: Vec<VecDeque<(Ticket, TransactionId)>>,
    /// This many of `sent` are accepted.
    pub accepted: u64,
    /// This many of `sent` are both accepted and ordered.
    pub ordered: u64,
}

impl Load {
    pub fn new(size: usize, transaction_bytes: usize) -> Self {
        Self {
            transaction_bytes,
            sealing_key: None,
            sent: HashMap::new(),
            tickets: vec![VecDeque::new(); size],
            accepted: 0,
            ordered: 0,
        }
    }

    /// Returns a transaction of the load. The same number gives the same bytes.
    pub fn plaintext(&self, number: u64) -> Vec<u8> {
        let mut bytes = vec![0; self.transaction_bytes.max(8)];
        bytes[..8].copy_from_slice(&number.to_be_bytes());
        bytes
    }

    /// Notes a transaction as sent, and returns it as a batch.
    pub fn send(&mut self, transaction: &[u8], now_us: u64) -> Batch {
        let batch = Batch::new(Payload::from_transactions([transaction]).expect("the size is within the limit"));
        self.sent.entry(batch.ids()[0]).or_insert(Sent { submitted_us: now_us, is_accepted: false, is_ordered: false });
        batch
    }

    pub fn await_answer(&mut self, member: MemberId, ticket: Ticket, id: TransactionId) {
        self.tickets[member.index()].push_back((ticket, id));
    }

    /// Stops waiting for the answers of a member that has crashed.
    pub fn forget_tickets(&mut self, member: MemberId) {
        self.tickets[member.index()].clear();
    }

    /// Returns whether no submission awaits a promise.
    pub fn is_answered(&self) -> bool {
        self.tickets.iter().all(VecDeque::is_empty)
    }

    pub fn on_accepted(&mut self, member: MemberId, ticket: Ticket) {
        let Some((_, id)) = self.tickets[member.index()].pop_front_if(|(awaited, _)| *awaited == ticket) else {
            return;
        };
        if let Some(sent) = self.sent.get_mut(&id).filter(|sent| !sent.is_accepted) {
            sent.is_accepted = true;
            self.accepted += 1;
            self.ordered += u64::from(sent.is_ordered);
        }
    }

    pub fn on_ordered(&mut self, id: &TransactionId) {
        if let Some(sent) = self.sent.get_mut(id).filter(|sent| !sent.is_ordered) {
            sent.is_ordered = true;
            self.ordered += u64::from(sent.is_accepted);
            debug_assert!(self.ordered <= self.accepted);
        }
    }
}
