//! Where a node has no proof of an opening, a reader asks its own nodes until f+1 members have signed for it.

use anyhow::{Error, Result};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rorqual_protocol::opening_proof::OpeningDigest;
use rorqual_types::crypto::{PublicKey, Signature, Signer};
use rorqual_types::envelope::Plaintexts;
use rorqual_types::{Chain, Digest, MemberSet, codec};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::fault::{Forged, Unvouched};
use crate::files::text::parse_encoded;
use crate::remote::Remote;
use crate::retry::is_transient;

const VERSION: u32 = 1;
/// One voucher covers at most this many commits.
pub const MAX_COMMITS: u64 = 256;

/// Each entry is a commit's index, and the digest of its opening.
type Digests = Vec<(u64, Digest)>;

/// Answers `GET /v1/openings`. It is one member's signed word on the openings of some commits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Voucher {
    pub version: u32,
    pub signed: String,
}

/// Returns what a voucher signs. It names the first genesis, since a certified commit has one opening in every era.
fn message(chain: &Chain, digests: &Digests) -> Digest {
    Digest::of("rorqual v1 voucher", &(chain.root(), digests))
}

impl Voucher {
    pub fn new(chain: &Chain, signer: &dyn Signer, digests: &Digests) -> Self {
        let signed = (digests, signer.identity().signing, signer.sign(&message(chain, digests)));
        Self { version: VERSION, signed: hex::encode(codec::to_vec(&signed)) }
    }

    fn verify(&self, chain: &Chain) -> Option<(Digests, PublicKey)> {
        let (digests, key, signature): (Digests, PublicKey, Signature) = parse_encoded(&self.signed).ok()?;
        let is_sound = self.version == VERSION
            && digests.len() as u64 <= MAX_COMMITS
            && chain.scheme().verify(&key, &message(chain, &digests), &signature);
        is_sound.then_some((digests, key))
    }
}

/// Holds the latest valid voucher from each node.
pub(super) struct Vouchers(Vec<Option<(Digests, PublicKey)>>);

impl Vouchers {
    pub fn new(nodes: usize) -> Self {
        Self(vec![None; nodes])
    }

    /// Returns the members that vouch for an opening of `commit` whose digest `agrees` accepts.
    fn backers(&self, chain: &Chain, commit: u64, agrees: impl Fn(&Digest) -> bool) -> MemberSet {
        let backs = |digests: &Digests| digests.iter().any(|(index, digest)| *index == commit && agrees(digest));
        self.0
            .iter()
            .flatten()
            .filter(|(digests, _)| backs(digests))
            .filter_map(|(_, key)| chain.member_with(key))
            .collect()
    }

    /// Succeeds once members with f+1 of the weight vouch for `opening`. It asks the nodes only if the vouchers at hand
    /// do not decide.
    pub async fn confirm(&mut self, nodes: &[Remote], chain: &Chain, commit: u64, opening: &Plaintexts) -> Result<()> {
        let claimed = OpeningDigest::new(commit, opening).digest;
        let committee = chain.committee();
        let path = &format!("/v1/openings?from={commit}");
        // No request leaves until it is polled.
        let mut answers = FuturesUnordered::new();
        for (nth, node) in nodes.iter().enumerate() {
            answers.push(async move { (nth, node.get(path).await) });
        }
        let mut transient: Option<Error> = None;
        loop {
            let backers = self.backers(chain, commit, |digest| *digest == claimed);
            if committee.has_correct(backers) {
                return Ok(());
            }
            if committee.has_correct(self.backers(chain, commit, |digest| *digest != claimed)) {
                return Err(Forged("its sealed transactions open to something else at f+1 members").into());
            }
            match answers.next().await {
                Some((nth, Ok(answer))) => {
                    self.0[nth] = serde_json::from_slice::<Voucher>(&answer).ok().and_then(|it| it.verify(chain));
                }
                Some((_, Err(error))) if is_transient(&error) => transient = Some(error),
                Some(_) => {}
                None => {
                    let unvouched = Unvouched { found: committee.weight(backers), needed: committee.max_faulty() + 1 };
                    return Err(match transient {
                        Some(error) => error.context("too few members answer to vouch for its sealed transactions"),
                        None => unvouched.into(),
                    });
                }
            }
        }
    }
}
