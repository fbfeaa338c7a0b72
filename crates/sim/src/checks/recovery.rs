//! Checks what must hold where members recover from broken enclaves by themselves.
//!
//! - The logs that correct members show as ordered in an era are prefixes of one another.
//! - The next era keeps every commit that the faulty members could get certified, whether or not anyone has done so.
//! - It undoes a commit that a member has shown only if that member was cut off, and the member says so.
//! - Only faulty members are convicted, and those get no enclave's key certified.

use std::collections::BTreeMap;

use rorqual_protocol::record::Fact;
use rorqual_protocol::{Member, Message, Record};
use rorqual_types::commit::Tip;
use rorqual_types::{Chain, Digest, MemberId, MemberSet};

use super::Verdict;
use crate::machine::Disk;

#[derive(Default)]
struct Era {
    /// The digest of each commit that a correct member has shown in this era.
    ordered: BTreeMap<u64, Digest>,
    /// The correct members that have signed each tip, by their numbers in this era.
    signers: BTreeMap<(u64, Digest), MemberSet>,
    /// When the first correct member froze.
    froze_us: Option<u64>,
    /// The machines whose logs this era's end may leave out, since they or those who ended it were cut off.
    excused: MemberSet,
}

pub(super) struct Recovery {
    eras: Vec<Era>,
    /// For each machine, this is the era in which it last showed commits, and how many.
    shown: Vec<(usize, u64)>,
    /// For each machine, this is when it was last down, or had a link that was slower than Δ.
    cut_off_us: Vec<Option<u64>>,
}

impl Recovery {
    pub fn new(machines: usize) -> Self {
        Self { eras: Vec::new(), shown: vec![(0, 0); machines], cut_off_us: vec![None; machines] }
    }

    /// Has all the commits of a member compared that has counted as faulty until now.
    pub fn on_correct_again(&mut self, machine: MemberId, era: usize) {
        self.shown[machine.index()] = (era, 0);
    }

    pub fn on_cut_off(&mut self, machines: MemberSet, now_us: u64) {
        machines.iter().for_each(|machine| self.cut_off_us[machine.index()] = Some(now_us));
    }

    pub fn on_send(&mut self, era: usize, from: MemberId, message: &Message, now_us: u64) {
        let era = &mut self.eras[era];
        match message {
            Message::TipSignature(Tip { commits, digest }, _) => {
                era.signers.entry((*commits, *digest)).or_default().insert(from);
            }
            Message::Frozen { .. } => drop(era.froze_us.get_or_insert(now_us)),
            _ => {}
        }
    }

    pub fn begin_era(&mut self) {
        self.eras.push(Era::default());
    }

    /// Checks how the era before this chain's has ended. `machines` had its seats, and `faulty` are numbered as in it.
    pub fn on_era_ended(&mut self, chain: &Chain, machines: &[MemberId], faulty: MemberSet) -> Verdict {
        let Some(ended) = chain.eras().nth(1).filter(|ended| ended.recovers()) else { return Ok(()) };
        let committee = ended.committee();
        let era = &mut self.eras[ended.era() as usize];
        let is_cut_off = |member: MemberId| self.cut_off_us[machines[member.index()].index()] >= era.froze_us;
        let cut_off = committee.everyone().filter(is_cut_off);
        let excused = if committee.is_quorum(cut_off | faulty) { committee.everyone() } else { cut_off };
        era.excused = excused.iter().map(|member| machines[member.index()]).collect();

        let mut dropped = era.signers.iter().filter(|((commits, _), _)| *commits > chain.first_commit());
        if let Some(((commits, _), _)) = dropped.find(|(_, signers)| committee.is_quorum(**signers | faulty)) {
            return Err(format!("finality: {commits} commits could be certified, and era {} drops some", chain.era()));
        }
        let is_recovery = chain.genesis().recovery().is_some();
        match (chain.genesis().convicted() - faulty).iter().next().filter(|_| is_recovery) {
            Some(member) => Err(format!("conviction: correct member {member} is convicted")),
            None => Ok(()),
        }
    }

    pub fn on_written(&self, chain: &Chain, records: &[Record]) -> Verdict {
        let is_barred = |record: &Record| {
            let Record::Fact(Fact::KeyCertificate(key)) = record else { return false };
            key.statement.identity().is_some() && chain.genesis().convicted().contains(key.statement.member)
        };
        if records.iter().any(is_barred) { Err("conviction: a convicted member has an enclave".into()) } else { Ok(()) }
    }

    /// Checks what a correct member has taken back, now that it starts in this era. Returns `None` if that is nothing.
    pub fn on_start(&mut self, member: &Member, machine: MemberId) -> Option<Verdict> {
        let chain = member.chain();
        let (era, shown) = self.shown[machine.index()];
        let ended = *chain.successions_since(era as u32).first()?;
        let kept = ended.tip().commits.min(shown);
        self.shown[machine.index()] = (chain.era() as usize, kept);
        let undone = Some(kept..shown).filter(|undone| !undone.is_empty() && ended.is_recovery())?;
        Some(if !self.eras[era].excused.contains(machine) {
            Err(format!("ordered: commits {undone:?} of member {machine} are undone, though it was not cut off"))
        } else if member.taken_back().is_none_or(|told| told.start > undone.start || told.end < undone.end) {
            Err(format!("ordered: member {machine} does not tell its readers that commits {undone:?} are undone"))
        } else {
            Ok(())
        })
    }

    /// Compares the commits that a correct member now shows with those that others have shown in its era.
    pub fn on_log(&mut self, disk: &Disk, machine: MemberId, commits: u64) -> Verdict {
        let (era, before) = self.shown[machine.index()];
        if commits < before {
            return Err(format!("ordered: member {machine} shows {commits} commits, after {before}"));
        }
        self.shown[machine.index()].1 = commits;
        // The last one shown is compared again, in case a restart has changed it.
        for commit in disk.commits(before.saturating_sub(1)).take_while(|it| it.header.index < commits) {
            let digest = commit.header.digest();
            if *self.eras[era].ordered.entry(commit.header.index).or_insert(digest) != digest {
                return Err(format!("ordered: member {machine} has another commit {}", commit.header.index));
            }
        }
        Ok(())
    }
}
