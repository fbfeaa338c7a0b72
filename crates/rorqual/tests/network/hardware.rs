//! A committee with one member on each platform, under test roots. The enclaves run in this process, and all else is
//! as in a real network.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rorqual_api::files::enclaves::render_enclave;
use rorqual_attest::Collateral;
use rorqual_attest::intel::IntelCollateral;
use rorqual_attest::testing::{DAY_S, Flaw, Vendor};
use rorqual_enclave::{Address, Hardware, Listener, Server};
use rorqual_types::Digest;
use rorqual_types::boundary::Platform;

use crate::client::*;
use crate::evidence::write_collateral;
use crate::harness::*;

const PLATFORMS: [Platform; 4] = [Platform::Sgx, Platform::Tdx, Platform::Snp, Platform::Nitro];

/// Stands for a quoting service that a test can hold up.
#[derive(Default)]
struct Device {
    is_held: AtomicBool,
    has_held_a_quote: AtomicBool,
}

struct Machine {
    vendor: Arc<Mutex<Vendor>>,
    /// The first binding that any enclave on it asked about.
    first_binding: Arc<Mutex<Option<Digest>>>,
    replays: bool,
    device: Arc<Device>,
    started: Instant,
}

impl Hardware for Machine {
    fn platform(&self) -> Platform {
        self.vendor.lock().unwrap().platform
    }

    fn elapsed_us(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }

    fn evidence(&self, binding: &Digest) -> Option<Vec<u8>> {
        while self.device.is_held.load(Ordering::Relaxed) {
            self.device.has_held_a_quote.store(true, Ordering::Relaxed);
            thread::sleep(Duration::from_millis(10));
        }
        let first = *self.first_binding.lock().unwrap().get_or_insert(*binding);
        Some(self.vendor.lock().unwrap().report(if self.replays { &first } else { binding }))
    }
}

struct Committee {
    network: Network,
    vendors: [Arc<Mutex<Vendor>>; 4],
    first_bindings: [Arc<Mutex<Option<Digest>>>; 4],
    enclaves: [Option<Listener>; 4],
    devices: [Arc<Device>; 4],
    seeds: u8,
}

impl Committee {
    fn new() -> Self {
        let network = Network::init();
        let now_s = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let vendors = PLATFORMS.map(|platform| Vendor::new(platform, now_s - 60));
        let tables: String = vendors.iter().map(|vendor| render_enclave(&vendor.accepted())).collect();
        network.edit_genesis("allow_software_enclaves = true", "allow_software_enclaves = false");
        network.edit_genesis("# To accept enclaves", &format!("{tables}# To accept enclaves"));
        let vendors = vendors.map(|vendor| Arc::new(Mutex::new(vendor)));
        Self {
            network,
            vendors,
            first_bindings: Default::default(),
            enclaves: Default::default(),
            devices: Default::default(),
            seeds: 0,
        }
    }

    fn give_collateral(&self, index: usize) {
        write_collateral(
            &self.network.folder(index).join("collateral"),
            self.vendors[index].lock().unwrap().collateral(),
        );
    }

    fn address(&self, index: usize) -> Address {
        Address::Unix(self.network.path(&format!("{index}.sock")))
    }

    fn replace_enclave(&mut self, index: usize, flaw: Option<Flaw>, replays: bool) {
        self.enclaves[index] = None;
        self.seeds += 1;
        self.vendors[index].lock().unwrap().flaw = flaw;
        let vendor = Arc::clone(&self.vendors[index]);
        let first_binding = Arc::clone(&self.first_bindings[index]);
        let server = Server::new(
            Box::new(Machine {
                vendor,
                first_binding,
                replays,
                device: Arc::clone(&self.devices[index]),
                started: Instant::now(),
            }),
            &[self.seeds; 32],
            None,
        );
        self.enclaves[index] = Some(Listener::start(server, &self.address(index)).unwrap());
    }

    fn start_host(&mut self, index: usize) {
        let options = [format!("--enclave={}", self.address(index)), "--allow-test-roots".into()];
        self.network.start_with(index, Command::new(RORQUAL), &options);
        eventually(|| self.network.clients[index].is_up());
    }

    fn start(&mut self, indices: std::ops::Range<usize>) {
        for index in indices {
            self.replace_enclave(index, None, false);
            self.start_host(index);
        }
    }

    fn await_platforms(&self) {
        self.network.await_ready(0..4);
        for (client, (index, platform)) in
            self.network.clients.iter().flat_map(|it| PLATFORMS.iter().enumerate().map(move |one| (it, one)))
        {
            eventually(|| client.status()["members"][index]["enclave"] == platform.name());
        }
    }

    fn await_refusal(&self, refused: usize, cause: &str) {
        for client in &self.network.clients {
            eventually(|| {
                let member = client.status()["members"][refused].take();
                member["enclave"] == "none" && member["key_refusal"].as_str().is_some_and(|why| why.contains(cause))
            });
        }
        assert_eq!(self.network.clients[refused].status()["state"], "awaiting_key");
    }
}

#[test]
fn a_member_on_each_platform_orders_and_each_flawed_enclave_gets_no_echo() {
    let mut committee = Committee::new();
    (0..4).for_each(|index| committee.give_collateral(index));
    committee.start(0..4);
    committee.await_platforms();
    let mut sent = Vec::new();
    let flaws = [(Some(Flaw::Measurement), "measurement: "), (Some(Flaw::Debug), "debug: "), (None, "report data: ")];
    // Each flaw on each platform would take twelve terms, and the crate's own tests have them all.
    for (index, (flaw, cause)) in [0, 1, 2, 3].into_iter().zip(flaws.into_iter().cycle()) {
        committee.replace_enclave(index, flaw, flaw.is_none());
        committee.await_refusal(index, cause);
        let other = committee.network.clients[(index + 1) % 4];
        assert!(
            succeeds(&["status", "--node", &other.url()], b"").contains(&format!("its enclave is refused: {cause}"))
        );
        sent.push(format!("without {index}").into_bytes());
        other.order(sent.last().unwrap());

        committee.replace_enclave(index, None, false);
        committee.await_platforms();
        assert!(other.status()["members"][index]["key_refusal"].is_null());
    }
    assert_each_once(&committee.network.settled_log(), &sent);
}

#[test]
fn a_member_signs_while_its_enclave_waits_for_a_quote() {
    let mut committee = Committee::new();
    (0..4).for_each(|index| committee.give_collateral(index));
    committee.start(0..4);
    committee.await_platforms();
    committee.network.clients[1].order("before");

    // Its key is certified, so the quote is only for checking the collateral. Without member 3, member 1 must sign.
    let device = Arc::clone(&committee.devices[1]);
    device.is_held.store(true, Ordering::Relaxed);
    committee.network.kill(1..2);
    committee.start_host(1);
    eventually(|| device.has_held_a_quote.load(Ordering::Relaxed));
    committee.network.kill(3..4);
    committee.network.clients[1].order("during the quote");
    assert!(committee.network.clients[1].status()["collateral"].is_null());
    device.is_held.store(false, Ordering::Relaxed);
    eventually(|| committee.network.clients[1].status()["collateral"]["expires_ms"].is_u64());
}

#[test]
fn test_roots_and_software_enclaves_are_never_trusted_by_accident() {
    let mut committee = Committee::new();
    let folder = committee.network.folder(0);
    fails(&["run", folder.to_str().unwrap(), "--enclave", "unix:none.sock"], b"", "--allow-test-roots");
    fails(&["run", folder.to_str().unwrap(), "--allow-test-roots"], b"", "`allow_software_enclaves` is false");

    (1..4).for_each(|index| committee.give_collateral(index));
    committee.start(1..4);
    let listen = ["enclave", "--listen", &committee.address(0).to_string()];
    let _software = Process(Command::new(RORQUAL).args(listen).stderr(std::process::Stdio::null()).spawn().unwrap());
    committee.start_host(0);
    committee.await_refusal(0, "the genesis allows none");
    assert!(committee.network.clients[1].status()["warning"].as_str().unwrap().contains("test root"));
}

/// Answers as a PCCS and as AMD's service do, for the first three members' machines.
struct Service {
    address: std::net::SocketAddr,
    asked: Arc<Mutex<Vec<String>>>,
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

fn answer(path: &str, vendors: &[Arc<Mutex<Vendor>>]) -> Option<(String, Vec<u8>)> {
    let collateral = |index: usize| vendors[index].lock().unwrap().collateral();
    if let (Some(rest), Collateral::Amd(amd)) = (path.strip_prefix("/vcek/v1/Genoa/"), collateral(2)) {
        let key = format!("{}?blSPL=9&teeSPL=1&snpSPL=23&ucodeSPL=200", "c1".repeat(64));
        let files = [(&key[..], amd.signing_key), ("cert_chain", amd.intermediate), ("crl", amd.revocation_list)];
        return Some((String::new(), files.into_iter().find(|(name, _)| *name == rest)?.1?));
    }
    // Each test vendor has a root of its own, so each has a service of its own.
    let (index, path) = path.strip_prefix('/')?.split_once('/')?;
    let (index, platform) = index.parse().ok().map(|index: usize| (index, PLATFORMS[index].name()))?;
    // The default runs an evaluation late. The first service takes a number, and the second knows only `early`.
    let choice = ["tcbEvaluationDataNumber=17", "update=early"][index];
    let chosen = path.strip_suffix(choice).map(|path| path.trim_end_matches(['?', '&']));
    let mut vendor = vendors[index].lock().unwrap();
    vendor.evaluation_number = 16 + u32::from(chosen.is_some());
    let path = chosen.unwrap_or(path);
    let Collateral::Intel(json) = vendor.collateral() else { return None };
    let intel: IntelCollateral = serde_json::from_str(&json).unwrap();
    let header = |name, chain| format!("{name}: {}\r\n", utf8_percent_encode(chain, NON_ALPHANUMERIC));
    let signed =
        |name, json, signature| format!(r#"{{"{name}":{json},"signature":"{}"}}"#, hex::encode(signature)).into();
    Some(match path.split_once("/certification/v4/")? {
        ("sgx", "pckcrl?ca=platform&encoding=der") => {
            (header("SGX-PCK-CRL-Issuer-Chain", &intel.pck_crl_issuer_chain), intel.pck_crl)
        }
        ("sgx", "rootcacrl") => (String::new(), hex::encode(intel.root_ca_crl).into()),
        (asked, "tcb?fmspc=00606A000000") if asked == platform => (
            header("TCB-Info-Issuer-Chain", &intel.tcb_info_issuer_chain),
            signed("tcbInfo", intel.tcb_info, intel.tcb_info_signature),
        ),
        (asked, "qe/identity") if asked == platform => (
            header("SGX-Enclave-Identity-Issuer-Chain", &intel.qe_identity_issuer_chain),
            signed("enclaveIdentity", intel.qe_identity, intel.qe_identity_signature),
        ),
        _ => return None,
    })
}

impl Service {
    fn start(vendors: [Arc<Mutex<Vendor>>; 4]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let is_stopping = Arc::new(AtomicBool::new(false));
        let address = listener.local_addr().unwrap();
        let stop = Arc::clone(&is_stopping);
        let asked = Arc::<Mutex<Vec<String>>>::default();
        let requests = Arc::clone(&asked);
        let serve = move || {
            for mut stream in listener.incoming().flatten().take_while(|_| !stop.load(Ordering::Relaxed)) {
                let head: Vec<_> =
                    BufReader::new(&stream).lines().map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
                let found = head.first().and_then(|line| answer(line.split(' ').nth(1)?, &vendors));
                requests.lock().unwrap().extend(head.first().cloned());
                let status = if found.is_some() { "200 OK" } else { "404 No" };
                let (headers, body) = found.unwrap_or_default();
                let head = format!(
                    "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: {}\r\n{headers}\r\n",
                    body.len()
                );
                let _ = stream.write_all(&[head.into(), body].concat());
            }
        };
        Self { address, asked, is_stopping, thread: Some(thread::spawn(serve)) }
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        let _ = TcpStream::connect(self.address);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

#[test]
fn collateral_comes_from_a_service_and_is_kept_for_when_that_is_down() {
    let mut committee = Committee::new();
    let service = Service::start(committee.vendors.clone());
    for (index, path) in ["/0", "/1/sgx/certification/v4/", ""].into_iter().enumerate() {
        let url = format!("url = \"http://{}{path}\"\n# ", service.address);
        edit(&committee.network.folder(index).join("config.toml"), "# url = ", &url);
    }
    committee.start(0..4);
    committee.await_platforms();

    drop(service);
    committee.network.kill(0..4);
    committee.start(0..4);
    committee.await_platforms();
    committee.network.clients[0].order("after the service has gone");
    let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    for client in &committee.network.clients[..3] {
        let collateral = client.status()["collateral"].take();
        assert!(
            collateral["warning"].is_null() && collateral["expires_ms"].as_u64().unwrap() > now_ms + 29 * DAY_S * 1000
        );
    }
}

#[test]
fn only_the_list_is_fetched_while_any_file_holds_the_right_vcek() {
    let mut committee = Committee::new();
    let folder = committee.network.folder(2).join("collateral");
    committee.vendors[2].lock().unwrap().collateral_days = 2;
    committee.give_collateral(2);
    std::fs::rename(folder.join("vcek.der"), folder.join("vcek.pem")).unwrap();
    committee.vendors[2].lock().unwrap().flaw = Some(Flaw::OtherTcbsKey);
    committee.give_collateral(2);
    committee.vendors[2].lock().unwrap().collateral_days = 30;

    let service = Service::start(committee.vendors.clone());
    let url = format!("url = \"http://{}\"\n# ", service.address);
    edit(&committee.network.folder(2).join("config.toml"), "# url = ", &url);
    committee.start(2..3);
    let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    let expires_ms = || committee.network.clients[2].status()["collateral"]["expires_ms"].as_u64();
    eventually(|| expires_ms() > Some(now_ms + 29 * DAY_S * 1000));
    assert_eq!(*service.asked.lock().unwrap(), ["GET /vcek/v1/Genoa/crl HTTP/1.1"]);
}

#[test]
fn a_weak_key_is_refused_in_what_is_new_and_warned_of_in_what_is_stored() {
    let mut network = Network::init();
    let path = network.path("genesis.toml");
    let genesis = rorqual_api::files::genesis::read_genesis(&path).unwrap();
    network.edit_genesis(&hex::encode(genesis.committee.seats()[3].identity.exchange.0), &"00".repeat(32));
    let file = network.folder(0).join("genesis.toml");
    let hash = ["genesis", "hash", file.to_str().unwrap()];
    let weak = "member 3's exchange key is of small order";
    fails(&hash, b"", weak);

    network.edit_genesis("rules = 3", "rules = 2");
    let output = rorqual(&hash, b"");
    assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains(weak));
    (0..3).for_each(|index| network.start_with(index, Command::new(RORQUAL), &[]));
    network.await_ready(0..3);
    succeeds(
        &["submit", "--sealed", "--node", &network.clients[0].url(), "--genesis", file.to_str().unwrap()],
        b"secret\n",
    );
    assert!(network.log(0).contains(weak));

    let [folder, out] = [network.folder(0), network.path("change.toml")].map(|it| it.to_str().unwrap().to_owned());
    fails(&["change", "propose", &folder, "--out", &out], b"", weak);
}

#[test]
fn an_operator_is_told_of_missing_and_ageing_collateral_and_mends_it_without_a_restart() {
    let mut committee = Committee::new();
    committee.vendors[1].lock().unwrap().collateral_days = 2;
    (1..4).for_each(|index| committee.give_collateral(index));
    committee.start(0..4);
    committee.await_refusal(0, "collateral: ");
    let warning =
        |committee: &Committee, index: usize| committee.network.clients[index].status()["collateral"]["warning"].take();
    assert!(warning(&committee, 0).as_str().unwrap().contains("put fresh files in"));
    eventually(|| warning(&committee, 1).as_str().is_some_and(|text| text.contains("expires at")));
    assert!(committee.network.log(1).contains("the collateral expires at"));

    committee.vendors[1].lock().unwrap().collateral_days = 30;
    (0..2).for_each(|index| committee.give_collateral(index));
    committee.await_platforms();
    (0..2).for_each(|index| eventually(|| warning(&committee, index).is_null()));
    assert!(committee.network.clients[3].status()["collateral"].is_null(), "Nitro needs none");
}
