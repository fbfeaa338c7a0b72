//! The `rorqual-enclave` command: all that goes into a measured image.

#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

use std::io::{self, Write};
use std::process::ExitCode;

use rorqual_enclave::{Address, process};
use rorqual_types::boundary::Platform;
use rorqual_types::crypto::PublicKey;

const USAGE: &str = "usage: rorqual-enclave --platform software|sgx|tdx|snp|nitro --listen ADDRESS [--host KEY]

  ADDRESS  unix:PATH, tcp:HOST:PORT or vsock:CID:PORT
  KEY      The `signing_key` of the one host to serve. Without it, that is the first host to open the enclave";

fn main() -> ExitCode {
    let words: Result<Vec<String>, _> = std::env::args_os().skip(1).map(|word| word.into_string()).collect();
    if words.iter().flatten().any(|word| word == "--help" || word == "-h") {
        let _ = writeln!(io::stdout(), "{USAGE}");
        return ExitCode::SUCCESS;
    }
    let options = words.map_err(|word| format!("{word:?} is not UTF-8")).and_then(|words| parse(&words));
    let ended = match options {
        Ok((platform, address, host)) => process::listen(platform, &address, host).map_err(|error| error.to_string()),
        Err(error) => Err(format!("{error}\n\n{USAGE}")),
    };
    let Err(error) = ended else { return ExitCode::SUCCESS };
    process::tell(format_args!("error: {error}"));
    ExitCode::FAILURE
}

fn parse(words: &[String]) -> Result<(Platform, Address, Option<PublicKey>), String> {
    let mut platform = None;
    let mut address = None;
    let mut host = None;
    for pair in words.chunks(2) {
        let option = &pair[0];
        let value = || pair.get(1).ok_or_else(|| format!("{option} needs a value"));
        let is_repeated = match option.as_str() {
            "--platform" => platform.replace(parse_platform(value()?)?).is_some(),
            "--listen" => address.replace(value()?.parse()?).is_some(),
            "--host" => host.replace(process::parse_host(value()?)?).is_some(),
            _ => return Err(format!("{option:?} is not an option")),
        };
        // So that words added to a measured command line cannot undo it.
        if is_repeated {
            return Err(format!("{option} is given twice"));
        }
    }
    Ok((platform.ok_or("--platform is missing")?, address.ok_or("--listen is missing")?, host))
}

fn parse_platform(name: &str) -> Result<Platform, String> {
    let platform = Platform::ALL.into_iter().find(|platform| platform.name() == name);
    platform.ok_or_else(|| format!("{name:?} is not a platform"))
}
