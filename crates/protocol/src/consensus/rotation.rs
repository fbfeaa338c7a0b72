//! The order in which units of weight take turns at leading.

use rorqual_types::{Chain, Rules};

/// Returns how many units each turn goes on. Under rules 1 that is one, so a member leads for as many turns in a row as
/// it has weight. Without weights, that is as good as any.
pub(super) fn stride(chain: &Chain, units: u64) -> u64 {
    let has_weights = u64::from(chain.committee().total_weight()) > chain.committee().size() as u64;
    if has_weights && chain.genesis().rules() >= Rules::V2 { spreading_stride(units) } else { 1 }
}

/// A stride near the golden section spreads a member's turns, and being coprime it still reaches every unit.
/// One near a half would keep every second turn with one member.
fn spreading_stride(units: u64) -> u64 {
    let golden_thousandths = units * 382;
    let coprime = (1..=units * 9 / 20).filter(|stride| greatest_common_divisor(units, *stride) == 1);
    coprime.min_by_key(|stride| (stride * 1000).abs_diff(golden_thousandths)).unwrap_or(1)
}

/// Returns the unit whose turn it is.
pub(super) fn unit(turn: u64, stride: u64, units: u64) -> u64 {
    turn % units * stride % units
}

fn greatest_common_divisor(one: u64, other: u64) -> u64 {
    if other == 0 { one } else { greatest_common_divisor(other, one % other) }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rorqual_types::limits::MAX_TOTAL_WEIGHT;

    use super::*;

    /// An anchor is decided by the first anchor two rounds up, so every second turn matters too.
    #[test]
    fn every_unit_has_a_turn_and_no_member_within_f_has_many_in_a_row() {
        for units in 1..=u64::from(MAX_TOTAL_WEIGHT) {
            let stride = spreading_stride(units);
            assert_eq!((0..units).map(|turn| unit(turn, stride, units)).collect::<BTreeSet<_>>().len() as u64, units);
            let is_its = |turn| unit(turn, stride, units) < (units - 1) / 2;
            for step in [1, 2] {
                let run = |first: u64| (first..).step_by(step).take(10).take_while(|turn| is_its(*turn)).count();
                assert!((0..units).map(run).max() <= Some(4), "{units} units, stride {stride}");
            }
        }
    }
}
