//! Names the ways in which faulty members can behave. The adversaries that act them out are in `behaviours`.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Behaviour {
    Crash,
    Withhold,
    Starve,
    JustInTime,
    SilentAnchor,
    Restart,
    Forge,
    Replay,
    Clone,
    StolenKey,
    Flood,
    FalseCatchUp,
    Orphan,
    Dangling,
    HideVotes,
    Equivocate,
    BothWays,
    Slow,
    FalseDealing,
    Decoy,
    ShortAnswers,
    JunkHandovers,
    Chaos,
    Twins,
    Drip,
    ManyEnds,
    FalseWitness,
    BrokenChaos,
}

impl Behaviour {
    /// These are the names that `--behaviour` takes. The swarm draws by place in this list, so add new ones at its end.
    pub const NAMES: [(&'static str, Self); 28] = [
        ("crash", Self::Crash),
        ("withhold", Self::Withhold),
        ("starve", Self::Starve),
        ("just-in-time", Self::JustInTime),
        ("silent-anchor", Self::SilentAnchor),
        ("restart", Self::Restart),
        ("forge", Self::Forge),
        ("replay", Self::Replay),
        ("clone", Self::Clone),
        ("stolen-key", Self::StolenKey),
        ("flood", Self::Flood),
        ("false-catch-up", Self::FalseCatchUp),
        ("orphan", Self::Orphan),
        ("dangling", Self::Dangling),
        ("hide-votes", Self::HideVotes),
        ("equivocate", Self::Equivocate),
        ("both-ways", Self::BothWays),
        ("slow", Self::Slow),
        ("false-dealing", Self::FalseDealing),
        ("decoy", Self::Decoy),
        ("short-answers", Self::ShortAnswers),
        ("junk-handovers", Self::JunkHandovers),
        ("chaos", Self::Chaos),
        ("twins", Self::Twins),
        ("drip", Self::Drip),
        ("many-ends", Self::ManyEnds),
        ("false-witness", Self::FalseWitness),
        ("broken-chaos", Self::BrokenChaos),
    ];

    /// These have their enclaves' keys, and sign rival vertices.
    pub const BREAKING: [Self; 6] =
        [Self::StolenKey, Self::Twins, Self::Drip, Self::ManyEnds, Self::FalseWitness, Self::BrokenChaos];

    pub fn breaks_enclave(self) -> bool {
        Self::BREAKING.contains(&self)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, it)| *it == self).expect("each has a name").0
    }

    /// Returns whether only a member with an enclave can behave like this.
    pub fn needs_enclave(self) -> bool {
        self.breaks_enclave() || matches!(self, Self::Restart | Self::Clone | Self::BothWays | Self::FalseDealing)
    }
}
