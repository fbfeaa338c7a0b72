//! `rorqual verify` checks a proof against a genesis, offline.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use rorqual_api::changes::read_latest;
use rorqual_api::files::text;
use rorqual_api::proof::{BrokenEnclave, Proof, SealingKeyProof};
use rorqual_types::Chain;
use serde_json::{Value, json};

use crate::terminal::{print, print_json};

const MAX_PROOF_BYTES: u64 = 64 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// The network's genesis.toml, from a source that you trust
    #[arg(long, value_name = "FILE")]
    genesis: PathBuf,
    /// What /v1/transactions/ID/proof, /v1/sealing-key or /v1/evidence answered, or - for standard input
    proof: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let chain = read_latest(&args.genesis)?;
    let verdict = read(&args).and_then(|file| check(file, &chain));
    match (&verdict, args.json) {
        (Ok((sentence, _)), false) => print(sentence)?,
        (Ok((_, facts)), true) => print_json(facts)?,
        (Err(error), true) => print_json(&json!({ "valid": false, "reason": format!("{error:#}") }))?,
        (Err(_), false) => {}
    }
    verdict.map(drop).with_context(|| format!("{} proves nothing", args.proof.display()))
}

fn read(args: &Args) -> Result<Value> {
    let source: Box<dyn Read> =
        if args.proof == *"-" { Box::new(io::stdin()) } else { Box::new(File::open(&args.proof)?) };
    let mut bytes = Vec::new();
    source.take(MAX_PROOF_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_PROOF_BYTES, "it is over 64 MiB");
    serde_json::from_str(text::decode(bytes)?.trim_matches(text::is_blank)).context("it is not JSON")
}

/// Tells the kind of proof by its keys, and checks it. Returns what it proves, as a sentence and as JSON.
fn check(file: Value, chain: &Chain) -> Result<(String, Value)> {
    if let Some(error) = file.get("error") {
        bail!("it holds the member's error, {error}; fetch the proof again");
    }
    if file.get("equivocation").is_some() {
        let evidence: BrokenEnclave = serde_json::from_value(file)?;
        let key = hex::encode(evidence.verify(chain)?.0);
        let era = evidence.era();
        let BrokenEnclave { member, term, round, .. } = evidence;
        let sentence =
            format!("valid: member {member}'s enclave signed two vertices in term {term} round {round} of era {era}");
        let facts =
            json!({ "valid": true, "member": member, "signing_key": key, "era": era, "term": term, "round": round });
        return Ok((sentence, facts));
    }
    if file.get("public_key").is_some() {
        let key = hex::encode(serde_json::from_value::<SealingKeyProof>(file)?.verify(chain)?.0);
        let facts = json!({ "valid": true, "public_key": key, "genesis": chain.root().to_string() });
        return Ok((format!("valid: the sealing key is {key}"), facts));
    }
    let proof: Proof = serde_json::from_value(file)?;
    let timestamp_ms = proof.verify(chain)?.timestamp_ms;
    let id = proof.id.to_string();
    let commit = proof.commit;
    let position = proof.position;
    let sentence = format!("valid: transaction {id} is at position {position} of certified commit {commit}");
    Ok((
        sentence,
        json!({ "valid": true, "id": id, "commit": commit, "position": position, "timestamp_ms": timestamp_ms }),
    ))
}
