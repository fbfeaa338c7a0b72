//! Has broken its enclave, deals a sealing key that is invalid somewhere, and approves every dealing.

use rand::Rng;
use rorqual_types::boundary::Response;
use rorqual_types::dealing::part_digest;

use super::{Adversary, Context};

pub(super) struct FalseDealing;

impl Adversary for FalseDealing {
    fn answer_for_enclave(&mut self, context: &mut Context, response: &mut Response) {
        let signed = match response {
            Response::Dealt(signed) => signed,
            Response::Checked { is_valid, .. } => return *is_valid = Some(true),
            _ => return,
        };
        let chain = &context.config.chain;
        let dealing = &mut signed.dealing;
        let size = chain.committee().size();
        let me = context.config.me;
        let victim = context.correct().iter().last().map_or(0, |victim| victim.index());
        match context.random.random_range(0..5) {
            0 => dealing.parts.iter_mut().for_each(|part| part.masked[0] ^= 1),
            1 => dealing.parts[victim].masked[0] ^= 1,
            2 => dealing.key.0[0] ^= 1,
            // Its own part matches its digest, and is off the polynomial.
            3 => {
                dealing.parts[me.index()].masked[0] ^= 1;
                let part = dealing.part_of(chain, me, context.config.signer.as_ref()).expect("it is a member");
                dealing.parts[me.index()].digest = part_digest(&part);
            }
            _ => dealing.parts.iter_mut().skip(size).for_each(|earlier_keys| earlier_keys.masked[5] ^= 1),
        }
        signed.signature = chain.scheme().signer(&context.enclave.seed).sign(&chain.message(dealing));
    }
}
