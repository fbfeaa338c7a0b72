//! Draws the broadcast, the order, who has an enclave, and whether transactions are sealed.

use rand::Rng;
use rorqual_types::{Broadcast, Order};

use super::base::{COMMON_BEHAVIOURS, members};
use crate::random::{Random, pick};
use crate::scenario::{Behaviour, Design, Fault, Scenario};

/// This many behaviours follow the common ones. They are for members without an enclave, or beside such members.
const BEHAVIOURS_WITHOUT_ENCLAVE: usize = 4;

/// What is set here holds for every seed, in place of a draw.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pinned {
    pub broadcast: Option<Broadcast>,
    pub order: Option<Order>,
    /// Faulty members break their enclaves, and the others must recover. That leaves no choice of broadcast or order.
    pub breaks_enclaves: bool,
}

pub(super) fn draw(random: &mut Random, scenario: &mut Scenario, pinned: Pinned) {
    use Broadcast::{Avid, Bracha, Pull, Rorqual};
    let deals_falsely = scenario.behaviour == Some(Behaviour::FalseDealing);
    let drawn = pick(random, &[Rorqual, Rorqual, Rorqual, Pull, Bracha, Avid]);
    let broadcast = pinned.broadcast.unwrap_or(if deals_falsely { Rorqual } else { drawn });
    let order = pinned.order.unwrap_or(pick(random, &Order::ALL));
    let odds = if broadcast.uses_enclaves() { pick(random, &[0.0, 0.0, 0.3, 0.3, 0.6, 1.0]) } else { 1.0 };
    let mut without_tee = members(scenario).into_iter().filter(|_| random.random_bool(odds)).collect();

    if let Some(behaviour) = &mut scenario.behaviour {
        if odds > 0.0 && random.random_ratio(1, 4) && !pinned.breaks_enclaves {
            *behaviour = pick(random, &Behaviour::NAMES[COMMON_BEHAVIOURS..][..BEHAVIOURS_WITHOUT_ENCLAVE]).1;
        }
        if behaviour.needs_enclave() && !broadcast.uses_enclaves() {
            *behaviour = Behaviour::Equivocate;
        } else if behaviour.needs_enclave() {
            without_tee = without_tee - scenario.faulty;
        }
        scenario.tolerates_broken_enclaves = behaviour.breaks_enclave();
    }
    scenario.design = Design { broadcast, order, without_tee };

    let may_switch = broadcast.uses_enclaves() && odds > 0.0;
    for (time_us, fault) in std::mem::take(&mut scenario.faults) {
        if let (Fault::Start(member), true) = (fault, may_switch && random.random_ratio(1, 4)) {
            scenario.faults.push((time_us, Fault::SwitchMode(member)));
        }
        scenario.faults.push((time_us, fault));
    }

    // Opening needs f+1 correct members that keep their enclaves.
    let keeps_modes = !scenario.faults.iter().any(|(_, fault)| matches!(fault, Fault::SwitchMode(_)));
    if keeps_modes && broadcast.uses_enclaves() && (random.random_ratio(1, 2) || deals_falsely) {
        scenario.seals_one_in = Some(pick(random, &[2, 7]));
        scenario.kept_commits = None;
    }
}
