use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

/// Says where an enclave listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Unix(PathBuf),
    /// Holds `HOST:PORT`.
    Tcp(String),
    Vsock {
        cid: u32,
        port: u32,
    },
}

impl Address {
    /// Returns whether requests need a MAC. Only on a Unix socket can nobody come between the two ends.
    pub fn needs_mac(&self) -> bool {
        !matches!(self, Self::Unix(_))
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let has_port = |rest: &str| rest.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        let vsock = |(cid, port): (&str, &str)| Some(Self::Vsock { cid: cid.parse().ok()?, port: port.parse().ok()? });
        let address = match text.split_once(':') {
            Some(("unix", path)) if !path.is_empty() => Some(Self::Unix(path.into())),
            Some(("tcp", rest)) if has_port(rest) => Some(Self::Tcp(rest.into())),
            Some(("vsock", rest)) => rest.split_once(':').and_then(vsock),
            _ => None,
        };
        address.ok_or_else(|| {
            format!("{text:?} is not an enclave address; use unix:PATH, tcp:HOST:PORT or vsock:CID:PORT")
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
            Self::Tcp(address) => write!(f, "tcp:{address}"),
            Self::Vsock { cid, port } => write!(f, "vsock:{cid}:{port}"),
        }
    }
}
