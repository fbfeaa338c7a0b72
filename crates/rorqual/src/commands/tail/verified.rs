//! Reads the certified log, and checks each commit against the genesis.

use anyhow::{Context, Result, anyhow};
use rorqual_api::certified::{Fault, Reader, Survey};
use rorqual_types::Chain;

use super::args::Args;
use super::print::print_commit;
use crate::node_client::NodeClient;
use crate::stderr::tell;

/// Prints the log from commit `from`. Without `--follow`, it ends with the longest log on offer at the start.
pub async fn read(args: &Args, nodes: &[NodeClient], chain: Chain, from: u64) -> Result<()> {
    let remotes = nodes.iter().map(|node| (**node).clone()).collect();
    let mut reader = Reader::new(remotes, chain, from, None, args.trust_openings);
    let mut end = u64::MAX;
    if !args.follow {
        let mut survey = reader.survey();
        let longest = survey.wait_for(Survey::have_all_answered).await?.longest();
        end = longest.context("no node proves how long the log of this genesis is")?;
    }
    let mut next = from;
    let mut last_fault = None;
    while next < end {
        let report = |fault: &Fault| {
            tell(fault.to_string());
            last_fault = Some(fault.clone());
        };
        let failure = match reader.step(report).await {
            Ok(Some(certified)) => {
                print_commit(certified.opened, args.json)?;
                next += 1;
                None
            }
            Ok(None) => last_fault.clone().filter(|_| !args.follow && reader.is_cut_off()),
            Err(fault) => Some(fault),
        };
        if let Some(fault) = failure {
            return Err(anyhow!(fault.clone()).context(fault.advice()));
        }
    }
    Ok(())
}
