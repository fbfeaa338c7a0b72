//! What a client has learnt about its network since the genesis.

use std::time::Duration;

use parking_lot::Mutex;
use rorqual_api::sealer::Sealer;
use rorqual_types::Chain;
use tokio::time::Instant;

/// A sealing key goes on working through three changes of members, and is fetched again long before that.
const KEY_LIFETIME: Duration = Duration::from_secs(30);

/// One of these is shared by a client, its clones and their logs.
pub(crate) struct Known(Mutex<State>);

struct State {
    /// This is the latest era that any node has proved. It never goes back.
    chain: Chain,
    /// The sealing key is kept with when it was fetched, and is dropped when a later era is learnt.
    sealer: Option<(Instant, Sealer)>,
}

impl Known {
    pub fn new(chain: Chain) -> Self {
        Self(Mutex::new(State { chain, sealer: None }))
    }

    /// Returns the latest era.
    pub fn chain(&self) -> Chain {
        self.0.lock().chain.clone()
    }

    /// Adopts `chain`, which has been checked, if its era is later than the known one.
    pub fn learn(&self, chain: &Chain) {
        let mut state = self.0.lock();
        debug_assert_eq!(chain.root(), state.chain.root());
        if chain.era() > state.chain.era() {
            *state = State { chain: chain.clone(), sealer: None };
        }
    }

    /// Returns the sealer, unless there is none or it is due to be fetched again.
    pub fn fresh_sealer(&self) -> Option<Sealer> {
        self.0.lock().sealer.filter(|(since, _)| since.elapsed() < KEY_LIFETIME).map(|(_, sealer)| sealer)
    }

    pub fn set_sealer(&self, sealer: Sealer) {
        self.0.lock().sealer = Some((Instant::now(), sealer));
    }
}
