//! Describes the recovery that is under way, and those that a chain's eras record.

use rorqual_api::model::{Culprit, Frozen, Recovery};
use rorqual_protocol::message::Equivocation;
use rorqual_protocol::{FreezeStep, FreezeView};
use rorqual_types::{Chain, Slot};

pub(super) const STEPS: [&str; 4] = ["level", "end", "agree", "resume"];

/// Returns each era that a recovery has ended, the newest first, with the era that it began. Only that one holds the
/// proofs.
pub(super) fn recovered_eras(chain: &Chain) -> impl Iterator<Item = (&Chain, &Chain)> {
    chain.eras().skip(1).zip(chain.eras()).filter(|(_, began)| began.genesis().recovery().is_some())
}

/// Returns the recoveries that are over, the oldest first.
pub(super) fn past(chain: &Chain) -> Vec<Recovery> {
    let describe = |(ended, began): (&Chain, &Chain)| Recovery {
        era: ended.era(),
        commits: began.first_commit(),
        culprits: Equivocation::that_began(began).iter().filter_map(|proof| culprit(ended, proof.slot())).collect(),
    };
    let mut recoveries: Vec<_> = recovered_eras(chain).map(describe).collect();
    recoveries.reverse();
    recoveries
}

pub(super) fn under_way(era: &Chain, freeze: &FreezeView) -> Frozen {
    let [level, end, agree, resume] = STEPS;
    let step = match freeze.step {
        FreezeStep::Level => level,
        FreezeStep::End => end,
        FreezeStep::Agree => agree,
        FreezeStep::Resume => resume,
    };
    Frozen { step: step.into(), culprits: freeze.proofs.iter().filter_map(|it| culprit(era, it.slot())).collect() }
}

fn culprit(era: &Chain, Slot { position, author }: Slot) -> Option<Culprit> {
    let signing_key = hex::encode(era.committee().seat(author)?.identity.signing.0);
    Some(Culprit { member: author.0, signing_key, term: position.term, round: position.round })
}
