//! Builds the requests to the application. Nothing in one may differ between two copies of the application.

use bytes::Bytes;
use rorqual_api::commit::ServedCommit;
use rorqual_types::limits::MAX_COMMIT_BYTES;
use tendermint_proto::google::protobuf::{Duration, Timestamp};
use tendermint_proto::v0_38::abci::request::Value as Request;
use tendermint_proto::v0_38::abci::{CommitInfo, RequestFinalizeBlock, RequestInfo, RequestInitChain};
use tendermint_proto::v0_38::types::{
    AbciParams, BlockParams, ConsensusParams, EvidenceParams, ValidatorParams, VersionParams,
};

/// Holds the parts of InitChain that the operator chooses.
pub struct InitChainArgs {
    pub chain_id: String,
    pub app_state: Bytes,
}

/// Returns the Info request. Its versions are those of CometBFT 0.38, which applications may check.
pub(super) fn info() -> Request {
    Request::Info(RequestInfo {
        version: "0.38.0".into(),
        block_version: 11,
        p2p_version: 8,
        abci_version: "2.0.0".into(),
    })
}

impl InitChainArgs {
    pub(super) fn request(&self) -> Request {
        // Only the size means anything here, but servers refuse a request without the rest.
        let consensus_params = ConsensusParams {
            block: Some(BlockParams { max_bytes: MAX_COMMIT_BYTES as i64, max_gas: -1 }),
            evidence: Some(EvidenceParams {
                max_age_num_blocks: 100_000,
                max_age_duration: Some(Duration { seconds: 48 * 3600, nanos: 0 }),
                max_bytes: 0,
            }),
            validator: Some(ValidatorParams { pub_key_types: vec!["ed25519".into()] }),
            version: Some(VersionParams::default()),
            abci: Some(AbciParams::default()),
        };
        Request::InitChain(RequestInitChain {
            time: Some(Timestamp::default()),
            chain_id: self.chain_id.clone(),
            consensus_params: Some(consensus_params),
            validators: Vec::new(),
            app_state_bytes: self.app_state.clone(),
            initial_height: 1,
        })
    }
}

pub(super) fn finalize_block(commit: &ServedCommit) -> Request {
    let seconds = commit.timestamp_ms / 1000;
    let milliseconds = commit.timestamp_ms % 1000;
    Request::FinalizeBlock(RequestFinalizeBlock {
        txs: commit.for_applications().map(|(_, bytes)| Bytes::copy_from_slice(bytes)).collect(),
        // Members hold different certificates for one commit, so no signers can be named.
        decided_last_commit: Some(CommitInfo::default()),
        misbehavior: Vec::new(),
        hash: Bytes::copy_from_slice(&commit.digest.0),
        height: commit.index as i64 + 1,
        time: Some(Timestamp { seconds: seconds as i64, nanos: milliseconds as i32 * 1_000_000 }),
        next_validators_hash: Bytes::from_static(&[0; 32]),
        proposer_address: Bytes::from_static(&[0; 20]),
    })
}
