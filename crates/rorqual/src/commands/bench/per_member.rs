//! Holds each member's uplink and its part of the load.

use anyhow::{Context, Result, ensure};

/// Of a full packet's 1500 bytes, IP and TCP with timestamps leave 1448.
const TCP_PAYLOAD_SHARE: f64 = 1448.0 / 1500.0;
const LENGTH_PREFIX_BYTES: f64 = 4.0;

/// Each list has an entry for each member.
pub struct PerMember {
    pub uplinks_mbit: Option<Vec<f64>>,
    /// These split the load, and at least one is above zero.
    pub weights: Vec<f64>,
}

pub fn parse_mbit(text: &str) -> Result<f64> {
    text.trim().parse().ok().filter(|mbit| (0.01..=1e5).contains(mbit)).context("write 0.01 to 100000, with no unit")
}

pub fn parse_weight(text: &str) -> Result<f64> {
    text.trim().parse().ok().filter(|weight| (0.0..=1e9).contains(weight)).context("a weight is 0 to 1000000000")
}

impl PerMember {
    pub fn new(members: usize, mbit: &[f64], split: &[f64]) -> Result<Self> {
        let uplinks_mbit = repeat_last("--mbit", mbit, members)?;
        let weights = repeat_last("--split", split, members)?.unwrap_or_else(|| vec![1.0; members]);
        ensure!(weights.iter().any(|weight| *weight > 0.0), "--split gives no member any load; make a weight above 0");
        Ok(Self { uplinks_mbit, weights })
    }

    /// Returns how much of `rate` the uplinks could carry if each member sent its transactions whole to all others.
    pub fn limit_tps(&self, rate: u64, transaction_bytes: f64) -> Option<u64> {
        let total_weight: f64 = self.weights.iter().sum();
        let sent_bytes = (transaction_bytes + LENGTH_PREFIX_BYTES) * (self.weights.len() - 1) as f64;
        let limits = self.uplinks_mbit.as_ref()?.iter().zip(&self.weights).map(|(mbit, weight)| {
            let carried_tps = mbit * 1e6 / 8.0 * TCP_PAYLOAD_SHARE / sent_bytes;
            carried_tps.min(rate as f64 * weight / total_weight)
        });
        Some(limits.sum::<f64>().round() as u64)
    }
}

/// Returns a value for each member by repeating the last one, or `None` if none is given.
fn repeat_last(flag: &str, values: &[f64], members: usize) -> Result<Option<Vec<f64>>> {
    let count = values.len();
    ensure!(count <= members, "{flag} has {count} values for {members} members; give fewer, or raise --nodes");
    Ok(values.last().map(|last| values.iter().chain(std::iter::repeat(last)).take(members).copied().collect()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_each_members_load_or_its_uplink_whichever_is_less() {
        let members = PerMember::new(4, &[5.0, 50.0], &[1.0, 1.0, 0.0]).unwrap();
        assert_eq!(members.limit_tps(200, 512.0), Some(200));
        assert_eq!(members.limit_tps(2000, 512.0), Some(390 + 1000));
        assert_eq!(members.limit_tps(100_000, 512.0), Some(4287));
    }

    #[test]
    fn too_many_values_and_no_load_are_refused() {
        assert!(PerMember::new(1, &[5.0, 5.0], &[]).is_err());
        assert!(PerMember::new(4, &[], &[0.0]).is_err());
    }
}
