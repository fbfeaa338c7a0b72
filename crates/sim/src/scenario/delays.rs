//! Describes how long messages take between machines.

/// These delays are one way.
#[derive(Clone, Debug)]
pub enum Delays {
    /// Each message draws its delay evenly from this range.
    Between { least_us: u64, most_us: u64 },
    /// Each sender has a row, with a delay for each receiver.
    Matrix(Vec<Vec<u64>>),
}

impl Delays {
    pub fn fixed(delay_us: u64) -> Self {
        Self::Between { least_us: delay_us, most_us: delay_us }
    }

    /// Returns the longest delay.
    pub fn most_us(&self) -> u64 {
        match self {
            Self::Between { most_us, .. } => *most_us,
            Self::Matrix(rows) => rows.iter().flatten().copied().max().unwrap_or(0),
        }
    }
}
