use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rorqual_enclave::SOFTWARE_WARNING;
use rorqual_enclave::handshake::Admission;
use rorqual_types::Digest;
use rorqual_types::boundary::Response;

use crate::host::{Link, attach, signer};

const BINARY: &str = env!("CARGO_BIN_EXE_rorqual-enclave");

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

#[test]
fn it_warns_serves_its_host_under_a_fresh_key_allows_no_core_and_ends_in_order_on_a_signal() {
    let host = Digest(signer(0).identity().signing.0).to_string();
    let [first, second] = [Signal::SIGTERM, Signal::SIGINT].map(|signal| {
        let args = ["--platform", "software", "--listen", "tcp:127.0.0.1:0", "--host", &host];
        let mut process = Process(Command::new(BINARY).args(args).stderr(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(process.0.stderr.take().unwrap()).lines().map(Result::unwrap);
        let address = lines.next().unwrap().strip_prefix("enclave listening on ").unwrap().parse().unwrap();
        assert!(lines.next().unwrap().contains(SOFTWARE_WARNING));

        assert_eq!(Link::as_member(&address, 1).err(), Some(Admission::OtherHost));
        let mut link = Link::as_member(&address, 0).unwrap();
        let Response::Attached { identity, .. } = link.ask(&attach(0)) else { panic!("it did not attach") };
        let limits = fs::read_to_string(format!("/proc/{}/limits", process.0.id())).unwrap();
        let core = limits.lines().find_map(|line| line.strip_prefix("Max core file size")).unwrap();
        assert_eq!(core.split_whitespace().collect::<Vec<_>>(), ["0", "0", "bytes"]);

        kill(Pid::from_raw(process.0.id() as i32), signal).unwrap();
        link.assert_closed();
        assert!(process.0.wait().unwrap().success());
        identity
    });
    assert_ne!(first, second);
}

#[test]
fn it_says_what_is_wrong_with_its_arguments() {
    for (args, reason) in [
        ("", "--platform is missing"),
        ("--platform software", "--listen is missing"),
        ("--platform", "--platform needs a value"),
        ("--platform sev", "is not a platform"),
        ("--platform sgx --platform software", "--platform is given twice"),
        ("--listen 7100", "is not an enclave address"),
        ("--host 00", "64 hex digits"),
        ("--device /tmp", "is not an option"),
        ("--platform sgx --listen tcp:localhost:0", "give an IP address"),
    ] {
        let output = Command::new(BINARY).args(args.split_whitespace()).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && error.contains(reason), "{args}: {error}");
    }
}
