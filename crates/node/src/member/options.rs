//! What the command line adds to a member's folder.

use anyhow::{Result, ensure};
use rorqual_protocol::Config;
use rorqual_types::{Chain, MemberId};

use crate::enclave::EnclaveSource;
use crate::files::{CHANGES_FILE, CONFIG_FILE, GENESIS_FILE, MemberFolder};
use crate::warnings::TEST_ROOTS_WARNING;

/// Holds the options of `rorqual run`.
#[derive(Clone, Debug)]
pub struct RunOptions {
    /// These members are dialled at another `HOST:PORT` than the genesis gives. They are numbered as in the era at the
    /// start.
    pub dial: Vec<(MemberId, String)>,
    pub enclave: EnclaveSource,
    pub allows_test_roots: bool,
}

impl RunOptions {
    pub(crate) fn starts_enclave(&self) -> bool {
        matches!(self.enclave, EnclaveSource::Child { .. })
    }

    /// Adds the options to an era's config, and fails unless they fit its parameters.
    pub(crate) fn apply(&self, folder: &MemberFolder, config: Config) -> Result<Config> {
        self.check(folder, &config.chain)?;
        Ok(Config { enclave_outlives_host: !self.starts_enclave(), ..config })
    }

    pub(crate) fn check(&self, folder: &MemberFolder, chain: &Chain) -> Result<()> {
        let parameters = chain.genesis();
        let file = if chain.era() == 0 { GENESIS_FILE } else { CHANGES_FILE };
        // A convicted member keeps --enclave, which it needs again once a change pardons it.
        ensure!(
            folder.wants_enclave_in(chain) || self.starts_enclave(),
            "--enclave is given, but this member has none: its `enclave` in {CONFIG_FILE} is false, or the `broadcast` \
             in {file} uses none; leave --enclave out"
        );
        ensure!(
            !folder.has_enclave_in(chain) || parameters.allows_software_enclaves() || !self.starts_enclave(),
            "{}: `allow_software_enclaves` is false, so this member cannot start one; give --enclave the address of \
             one on TEE hardware, or write enclave = false in its {CONFIG_FILE}",
            folder.path.join(file).display()
        );
        ensure!(
            cfg!(feature = "hardware") || parameters.accepted_enclaves().is_empty(),
            "{}: it accepts enclaves on TEE hardware, and this small build cannot check them; use the binary from \
             `cargo build --release` or `cargo install`",
            folder.path.join(file).display()
        );
        ensure!(
            !parameters.has_test_roots() || self.allows_test_roots,
            "{}: {TEST_ROOTS_WARNING}. Remove each `insecure_test_root`, or for a test pass --allow-test-roots",
            folder.path.join(file).display()
        );
        Ok(())
    }
}
