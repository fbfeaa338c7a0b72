//! What a client has learnt about its network since the genesis.

use parking_lot::Mutex;
use rorqual_types::Chain;

/// Holds the latest era that any node has proved, which never goes back. One of these is shared by a client, its clones
/// and their logs.
pub(crate) struct Known(Mutex<Chain>);

impl Known {
    pub fn new(chain: Chain) -> Self {
        Self(Mutex::new(chain))
    }

    /// Returns the latest era.
    pub fn chain(&self) -> Chain {
        self.0.lock().clone()
    }

    pub fn era(&self) -> u32 {
        self.0.lock().era()
    }

    /// Adopts `chain`, which has been checked, if its era is later than the known one.
    pub fn learn(&self, chain: &Chain) {
        let mut known = self.0.lock();
        debug_assert_eq!(chain.root(), known.root());
        if chain.era() > known.era() {
            *known = chain.clone();
        }
    }
}
