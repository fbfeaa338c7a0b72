//! Stands in for `hosts` on systems that have no network namespaces.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use tokio::runtime::Handle;

const NEEDS_LINUX: &str = "--mbit needs Linux; leave it out to add only a delay";

pub struct Hosts {
    pub runtimes: Vec<Handle>,
}

impl Hosts {
    pub fn start(_: &[f64], _: Duration, _: &str) -> Result<Self> {
        bail!(NEEDS_LINUX)
    }

    pub fn listen_on_link(&self, _: &Path, _: usize, _: u16) -> Result<String> {
        bail!(NEEDS_LINUX)
    }
}
