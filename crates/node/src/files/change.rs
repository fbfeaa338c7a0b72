//! A proposed change of members, and an operator's signature on one.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rorqual_api::files::document::{FORMAT_VERSION, Section, hex_bytes, integer, list, string};
use rorqual_api::files::genesis::{KEYS, read_parameters, render_parameters};
use rorqual_api::files::text::parse_encoded;
use rorqual_types::change::check_parameters;
use rorqual_types::crypto::{PublicKey, Signature};
use rorqual_types::era::{Closing, Succession};
use rorqual_types::{Chain, Digest, Genesis, MemberId, MemberSet, Setting, codec};

const PROPOSE_AGAIN: &str = "propose the change again";

pub enum Proposal {
    /// Holds the next parameters, which are ordered like a transaction.
    Ordered(Box<Genesis>),
    /// Holds the next parameters and the certified commit that they follow, without signatures.
    Resumed(Box<Succession>),
}

impl Proposal {
    /// Reads a proposal, and fails unless it can follow `chain`.
    pub fn read(path: &Path, chain: &Chain) -> Result<Self> {
        let mut file = Section::open(path, &[KEYS, &["resume", "void_from", "convicted"]].concat())?;
        let mut parameters = read_parameters(&mut file)?;
        let void_from = file.field("void_from", PROPOSE_AGAIN).optional(|value| integer(value, 0..=u64::MAX))?;
        void_from.into_iter().for_each(|commit| parameters.set(Setting::VoidFrom(commit)));
        read_convicted(&mut file, &mut parameters)?;
        check_parameters(chain, &parameters)
            .with_context(|| format!("{} cannot end era {}", path.display(), chain.era()))?;
        let resume = file.field("resume", PROPOSE_AGAIN);
        Ok(match resume.optional(|value| parse_encoded(string(value)?))? {
            None if void_from.is_some() => {
                return Err(file.error("void_from", "is only for a resumption", "remove it"));
            }
            None => Self::Ordered(parameters.into()),
            Some((window_commit, key, last, certificate)) => {
                let closing = Closing { parameters, window_commit, key };
                Self::Resumed(Succession { closing, last, certificate, resumed_by: Vec::new() }.into())
            }
        })
    }

    /// Returns the parameters of the next era.
    pub fn parameters(&self) -> &Genesis {
        match self {
            Self::Ordered(parameters) => parameters,
            Self::Resumed(succession) => &succession.closing.parameters,
        }
    }

    /// Returns the hash that operators compare and sign.
    pub fn hash(&self, chain: &Chain) -> Digest {
        match self {
            Self::Ordered(parameters) => chain.message(&**parameters),
            Self::Resumed(succession) => chain.message(&succession.resumption()),
        }
    }

    pub fn render(&self) -> String {
        let resume = match self {
            Self::Ordered(_) => String::new(),
            Self::Resumed(succession) => {
                let Succession { closing, last, certificate, .. } = &**succession;
                let encoded = hex::encode(codec::to_vec(&(closing.window_commit, &closing.key, last, certificate)));
                let dropped = closing.parameters.void_from().map(|commit| {
                    format!("# The sealing keys are dropped, and open nothing from this commit on.\nvoid_from = {commit}\n\n")
                });
                format!("# The log resumes at commit {}.\nresume = \"{encoded}\"\n\n", succession.tip().commits)
                    + &dropped.unwrap_or_default()
            }
        };
        format!(
            "# A proposed change to a Rorqual network: all its terms as they will be. An edit voids every signature.\n\
             version = {FORMAT_VERSION}\n\n{resume}{}# The hash of the era that it ends.\n{}",
            render_convicted(self.parameters()),
            render_parameters(self.parameters())
        )
    }

    /// Reads and checks the signatures in these files. Each member's counts once.
    pub fn signatures(&self, chain: &Chain, files: &[PathBuf]) -> Result<BTreeMap<MemberId, Signature>> {
        let hash = self.hash(chain);
        let read = |path: &PathBuf| {
            let signed = Signed::read(path)?;
            let member = signed.signer(chain, hash).with_context(|| format!("cannot use {}", path.display()))?;
            Ok((member, signed.signature))
        };
        files.iter().map(read).collect()
    }

    /// Reads and checks the signatures in these files, and fails unless they are a quorum's.
    pub fn quorum(&self, chain: &Chain, files: &[PathBuf]) -> Result<Vec<(MemberId, Signature)>> {
        let signatures = self.signatures(chain, files)?;
        let signers: MemberSet = signatures.keys().copied().collect();
        let committee = chain.committee();
        ensure!(
            committee.is_quorum(signers),
            "its signers have weight {} of {}, and it needs {}; members {:?} have not signed",
            committee.weight(signers),
            committee.total_weight(),
            committee.quorum(),
            (committee.everyone() - signers).iter().map(|member| member.0).collect::<Vec<_>>(),
        );
        Ok(signatures.into_iter().collect())
    }
}

/// Reads the list of convicted members. Only a change has it, since nobody is convicted in a first genesis.
fn read_convicted(file: &mut Section, parameters: &mut Genesis) -> Result<()> {
    let member = |key: &toml::Value| {
        let key = PublicKey(hex_bytes(key)?);
        parameters.committee.member_with(&key).with_context(|| format!("no member has the key {}", hex::encode(key.0)))
    };
    let field = file.field("convicted", "list the `signing_key` of each convicted member that stays");
    let members = field.optional(|value| list(value, member))?;
    parameters.set_convicted(members.into_iter().flatten().collect());
    Ok(())
}

fn render_convicted(parameters: &Genesis) -> String {
    let convicted = parameters.convicted();
    if convicted.is_empty() {
        return String::new();
    }
    let line = |member: MemberId| {
        let key = parameters.committee.seats()[member.index()].identity.signing;
        format!("    \"{}\", # Member {member}\n", hex::encode(key.0))
    };
    let lines: String = convicted.iter().map(line).collect();
    format!(
        "# The members with these signing keys have broken an enclave, and may use none.\nconvicted = [\n{lines}]\n\n"
    )
}

/// Holds one operator's signature on a proposal's hash.
pub struct Signed {
    pub change: Digest,
    pub key: PublicKey,
    pub signature: Signature,
}

impl Signed {
    fn read(path: &Path) -> Result<Self> {
        const FIX: &str = "have it signed again";
        let mut file = Section::open(path, &["change", "signing_key", "signature"])?;
        Ok(Self {
            change: Digest(file.field("change", FIX).required(hex_bytes)?),
            key: PublicKey(file.field("signing_key", FIX).required(hex_bytes)?),
            signature: Signature(file.field("signature", FIX).required(hex_bytes)?),
        })
    }

    fn signer(&self, chain: &Chain, hash: Digest) -> Result<MemberId> {
        ensure!(self.change == hash, "it signs the change {}, and this change is {hash}", self.change);
        let member = chain.member_with(&self.key).context("its key is no member's")?;
        ensure!(chain.scheme().verify(&self.key, &hash, &self.signature), "its signature is false");
        Ok(member)
    }

    pub fn render(&self) -> String {
        let change = self.change;
        let key = hex::encode(self.key.0);
        let signature = hex::encode(self.signature.0);
        format!(
            "# One operator's signature on a change to a Rorqual network.\nversion = {FORMAT_VERSION}\n\n\
             change = \"{change}\"\nsigning_key = \"{key}\"\nsignature = \"{signature}\"\n"
        )
    }
}
