//! Tracks the open links of one member, and which of them have something new to write.

use rorqual_types::{MemberId, MemberSet};

use crate::link::Link;

pub(crate) struct Links {
    /// Each member has an entry, which is `None` while there is no connection to it.
    by_peer: Vec<Option<Link>>,
    /// These are exactly the peers that have a link in `by_peer`.
    open: MemberSet,
    /// These peers may have gained frames since [`Self::take_woken`] was last called.
    woken: MemberSet,
}

impl Links {
    pub fn new(members: usize) -> Self {
        Self { by_peer: (0..members).map(|_| None).collect(), open: MemberSet::EMPTY, woken: MemberSet::EMPTY }
    }

    /// Adds a link, in place of any earlier one to that peer.
    pub fn insert(&mut self, peer: MemberId, link: Link) {
        self.by_peer[peer.index()] = Some(link);
        self.open.insert(peer);
    }

    /// Removes the link to a peer, and returns whether there was one.
    pub fn remove(&mut self, peer: MemberId) -> bool {
        debug_assert_eq!(self.open.contains(peer), self.get(peer).is_some());
        self.open.remove(peer);
        self.by_peer[peer.index()].take().is_some()
    }

    /// Returns the peers that have a link.
    pub fn open(&self) -> MemberSet {
        self.open
    }

    /// Returns `None` while there is no connection, or for a number that is no member's.
    pub fn get(&self, peer: MemberId) -> Option<&Link> {
        self.by_peer.get(peer.index())?.as_ref()
    }

    pub fn get_mut(&mut self, peer: MemberId) -> Option<&mut Link> {
        self.by_peer[peer.index()].as_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Link> {
        self.by_peer.iter().flatten()
    }

    /// Returns the peers in `among` that have a link which passes the test.
    pub fn matching(&self, among: MemberSet, test: impl Fn(&Link) -> bool) -> MemberSet {
        among.filter(|peer| self.get(peer).is_some_and(&test))
    }

    /// Changes the link of each of these peers that has one.
    pub fn for_each(&mut self, peers: MemberSet, mut change: impl FnMut(&mut Link)) {
        peers.iter().for_each(|peer| self.by_peer[peer.index()].iter_mut().for_each(&mut change));
    }

    /// Notes that these peers may have frames to write.
    pub fn wake(&mut self, peers: MemberSet) {
        self.woken = self.woken | peers;
    }

    /// Returns the peers that were woken since the last call and still have a link.
    pub fn take_woken(&mut self) -> MemberSet {
        std::mem::take(&mut self.woken) & self.open
    }
}
