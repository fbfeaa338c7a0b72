//! What the links to its peers have shown a member in one era, beyond what the protocol knows.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rorqual_types::{MemberId, MemberSet};

/// Two processes with one key push out each other's links at least this often.
const DUPLICATE_LASTS: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
struct Contact {
    /// The peer last sent a status at this time. It must store before it sends one, so its disk worked then.
    status_at: Instant,
    /// Holds the last two processes that linked with its key, the later one last.
    processes: [Option<(u64, IpAddr)>; 2],
    /// Two processes were last seen to use its key at this time.
    duplicated_at: Option<Instant>,
    /// The peer last said at this time that this member's own key is duplicated.
    warned_at: Option<Instant>,
}

/// Holds one contact for each member, by its number.
pub(crate) struct Contacts(Mutex<Vec<Contact>>);

fn is_recent(time: Option<Instant>) -> bool {
    time.is_some_and(|time| time.elapsed() < DUPLICATE_LASTS)
}

impl Contacts {
    pub fn new(members: usize) -> Self {
        let contact = Contact { status_at: Instant::now(), processes: [None; 2], duplicated_at: None, warned_at: None };
        Self(Mutex::new(vec![contact; members]))
    }

    fn those(&self, holds: impl Fn(&Contact) -> bool) -> MemberSet {
        (0..).zip(self.0.lock().iter()).filter(|(_, contact)| holds(contact)).map(|(id, _)| MemberId(id)).collect()
    }

    pub fn note_status(&self, peer: MemberId) {
        self.0.lock()[peer.index()].status_at = Instant::now();
    }

    /// Returns the peers that have sent a status within this time. The start of the era counts as one.
    pub fn active_within(&self, time: Duration) -> MemberSet {
        self.those(|contact| contact.status_at.elapsed() < time)
    }

    /// Notes which process has linked with a peer's key. A restart brings a new process. One that comes back after
    /// another has linked has run beside it.
    pub fn note_link(&self, peer: MemberId, process: u64, address: IpAddr) {
        let contact = &mut self.0.lock()[peer.index()];
        let [earlier, last] = contact.processes;
        if last.is_some_and(|(last, _)| last == process) {
            return;
        }
        contact.processes = [last, Some((process, address))];
        if let (Some((_, other)), true) = (last, earlier.is_some_and(|(earlier, _)| earlier == process))
            && !is_recent(contact.duplicated_at.replace(Instant::now()))
        {
            tracing::error!(
                "two processes run with member {peer}'s key, at {other} and at {address}, and push out each other's \
                 links; its operator must stop one"
            );
        }
    }

    /// Returns the peers whose key two processes have used lately.
    pub fn duplicated(&self) -> MemberSet {
        self.those(|contact| is_recent(contact.duplicated_at))
    }

    /// Notes that a peer says that this member's own key is duplicated.
    pub fn note_warning(&self, peer: MemberId) {
        if !is_recent(self.0.lock()[peer.index()].warned_at.replace(Instant::now())) {
            tracing::error!("member {peer} says that another process runs with this member's key; stop one of the two");
        }
    }

    /// Returns the peers that have said lately that this member's own key is duplicated.
    pub fn warners(&self) -> MemberSet {
        self.those(|contact| is_recent(contact.warned_at))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn restarts_and_new_links_are_no_duplicate_but_a_process_that_comes_back_is() {
        let contacts = Contacts::new(2);
        let link = |process| contacts.note_link(MemberId(1), process, [127, 0, 0, 1].into());
        [1, 1, 2, 3, 3].into_iter().for_each(link);
        assert!(contacts.duplicated().is_empty());
        link(2);
        assert_eq!(contacts.duplicated(), MemberSet::only(MemberId(1)));
    }
}
