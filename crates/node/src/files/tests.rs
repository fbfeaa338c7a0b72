use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use anyhow::Result;
use rorqual_api::files::enclaves::render_enclave;
use rorqual_protocol::Shares;
use rorqual_types::{Broadcast, Genesis, MemberId, Order, Setting};
use tempfile::TempDir;

use super::*;

fn members() -> Vec<NewMember> {
    let local = |port| SocketAddr::from(([127, 0, 0, 1], port));
    let member =
        |port| NewMember { address: local(port).to_string(), config: MemberConfig::new(local(port), local(port + 1)) };
    vec![member(7000), member(7010)]
}

fn network() -> (TempDir, PathBuf, Genesis) {
    network_with(Order::Pipelined)
}

fn network_with(order: Order) -> (TempDir, PathBuf, Genesis) {
    let root = TempDir::new().unwrap();
    let allow_software = |genesis: &mut Genesis| genesis.set(Setting::AllowSoftwareEnclaves);
    let genesis = create_network(root.path(), &members(), order, allow_software).unwrap();
    let folder = member_path(root.path(), 1);
    (root, folder, genesis)
}

fn edit(path: &Path, from: &str, to: &str) {
    let text = fs::read_to_string(path).unwrap();
    assert!(text.contains(from), "{from} is not in {text}");
    fs::write(path, text.replacen(from, to, 1)).unwrap();
}

fn load_error(folder: &Path) -> String {
    format!("{:#}", MemberFolder::load(folder).err().expect("it loaded"))
}

#[test]
fn a_moved_folder_loads_as_it_was_written() {
    let (_root, folder, genesis) = network();
    let elsewhere = TempDir::new().unwrap();
    let moved = elsewhere.path().join("member");
    fs::rename(folder, &moved).unwrap();
    let loaded = MemberFolder::load(&moved).unwrap();
    assert_eq!((&loaded.genesis, loaded.config().unwrap().me, loaded.api_listen.port()), (&genesis, MemberId(1), 7011));
    assert_eq!((loaded.retention.max_bytes, loaded.retention.max_age), (None, None));
    assert_eq!(loaded.data, moved.join("data"));
}

#[test]
fn every_setting_is_read() {
    let (_root, folder, _) = network();
    let config = "version = 1\npeer_listen = '[::]:9'\napi_listen = 10\nrho_rounds = 7\nshares = ' Eager '\n\
                  mempool_size = '3 MiB'\n[retention]\nsize = '1.5GB'\nage = '2h'";
    fs::write(folder.join(CONFIG_FILE), config).unwrap();
    let MemberFolder { peer_listen, api_listen, tuning, retention, .. } = MemberFolder::load(&folder).unwrap();
    assert_eq!((peer_listen.to_string(), api_listen.to_string()), ("[::]:9".into(), "127.0.0.1:10".into()));
    assert_eq!((tuning.rho_rounds, tuning.shares, tuning.mempool_bytes), (7, Shares::Eager, 3 << 20));
    assert_eq!((retention.max_bytes, retention.max_age), (Some(1_500_000_000), Some(Duration::from_secs(7200))));
}

#[test]
fn version_1_of_the_genesis_keeps_its_hash() {
    let root = TempDir::new().unwrap();
    let path = root.path().join(GENESIS_FILE);
    let [nonce, signing, exchange] = ["0a", "0b", "0c"].map(|byte| byte.repeat(32));
    let text = format!(
        "version = 1\nnonce = '{nonce}'\nallow_software_enclaves = true\ndelta = '200ms'\n\
         collection_depth_rounds = 256\ncheckpoint_interval_rounds = 64\nduplicate_window = 1048576\n\
         [[member]]\naddress = 'a.example:1'\nweight = 1\nsigning_key = '{signing}'\nexchange_key = '{exchange}'"
    );
    fs::write(&path, text).unwrap();
    assert_eq!(
        read_genesis(&path).unwrap().hash().to_string(),
        "b7b743bd3055a37ffa7599c227af92814ea6de3223d50e4193d40aa185a1ecda"
    );
}

#[test]
fn files_read_alike_however_they_were_saved() {
    let forms: [fn(&str) -> Vec<u8>; 8] = [
        |text| text.replace('\n', "\r\n").into(),
        |text| text.replace('\n', "\r").into(),
        |text| format!("\u{feff}{text}").into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| text.replace('\n', " \u{a0}\n\n\t").replace("= \"", "=\u{a0} \" ").into(),
        |text| [b"# caf\xe9\n", text.as_bytes()].concat(),
        |text| {
            let shout = |part: &str| match hex::decode(part) {
                Ok(bytes) if bytes.len() == 32 => format!("0x{}", part.to_uppercase()),
                _ => part.to_owned(),
            };
            text.split('"').map(shout).collect::<Vec<_>>().join("\"").into()
        },
    ];
    for (index, form) in forms.iter().enumerate() {
        let (_root, folder, genesis) = network_with(Order::Bullshark);
        for path in [CONFIG_FILE, GENESIS_FILE, KEY_FILE].map(|name| folder.join(name)) {
            fs::write(&path, form(&fs::read_to_string(&path).unwrap())).unwrap();
        }
        let loaded = MemberFolder::load(&folder).unwrap_or_else(|error| panic!("form {index}: {error:#}"));
        assert_eq!(
            (loaded.config().unwrap().me, loaded.peer_listen.port(), loaded.genesis),
            (MemberId(1), 7010, genesis)
        );
    }
}

#[test]
fn a_wrong_file_names_itself_the_key_and_the_fix() {
    for (file, from, to, key, fix) in [
        (CONFIG_FILE, "rho_rounds =", "rho =", "`rho`", "rho_rounds"),
        (CONFIG_FILE, "rho_rounds = ", "rho_rounds = -", "`rho_rounds`", "1 to"),
        (CONFIG_FILE, "version = 1", "version = 2\nnew = 1", "`version`", "reads version 1"),
        (CONFIG_FILE, "127.0.0.1:7011", "everywhere", "`api_listen`", "127.0.0.1:7001"),
        (CONFIG_FILE, "127.0.0.1:7011", "127.0.0.1:7010", "`api_listen`", "another port"),
        (CONFIG_FILE, "shares = \"adaptive\"", "shares = adaptive", "`shares`", "double quotes"),
        (CONFIG_FILE, "# size = \"100GiB\"", "size = \"100\"", "`retention.size`", "100GiB"),
        (CONFIG_FILE, "# age = \"30days\"", "age = \"0s\"", "`retention.age`", "remove it"),
        (GENESIS_FILE, "\"200ms\"", "\"2h\"", "`delta`", "1ms to 60s"),
        (GENESIS_FILE, "delta =", "# delta =", "`delta`", "200ms"),
        (GENESIS_FILE, "127.0.0.1:7010", "127.0.0.1", "`member[1].address`", "HOST:PORT"),
        (GENESIS_FILE, "signing_key = \"", "signing_key = \"00", "`member[0].signing_key`", "64 hex digits"),
        (KEY_FILE, "secret_key = \"", "secret_key = \"g", "`secret_key`", "backup"),
        (CONFIG_FILE, "enclave = true", "enclave = \"no\"", "`enclave`", "true or false"),
        (GENESIS_FILE, "broadcast = \"rorqual", "broadcast = \"gossip", "`broadcast`", "\"avid\""),
        (GENESIS_FILE, "order = \"bullshark", "order = \"pipelined", "`coin_key`", "remove it"),
        (GENESIS_FILE, "weight = 1", "weight = 9", "`coin_key`", "these members and weights"),
        (KEY_FILE, "coin_secrets = [\n", "coin_secrets = [\n#", "`coin_secrets`", "as they were dealt"),
    ] {
        let (_root, folder, _) = network_with(Order::Bullshark);
        edit(&folder.join(file), from, to);
        let error = load_error(&folder);
        assert!([file, key, fix].iter().all(|part| error.contains(part)), "{to}: {error}");
    }
}

#[test]
fn an_invalid_part_of_the_coin_is_refused() {
    let (root, folder, _) = network_with(Order::Bullshark);
    let secret = |index| {
        hex::encode(*MemberFolder::load(&member_path(root.path(), index)).unwrap().config().unwrap().coin_secrets[0])
    };
    edit(&folder.join(KEY_FILE), &secret(1), &"01".repeat(32));
    assert!(load_error(&folder).contains("is not member 1's part"));
}

#[test]
fn a_broadcast_without_enclaves_overrides_a_members_setting() {
    let (root, folder, _) = network();
    assert!(MemberFolder::load(&folder).unwrap().config().unwrap().has_enclave);
    for path in [root.path(), &folder] {
        edit(&path.join(GENESIS_FILE), "broadcast = \"rorqual\"", "broadcast = \" Pull\"");
    }
    let loaded = MemberFolder::load(&folder).unwrap();
    assert_eq!((loaded.genesis.broadcast(), loaded.config().unwrap().has_enclave), (Broadcast::Pull, false));
}

#[test]
fn an_edit_to_the_original_genesis_alone_is_noticed() {
    let (root, folder, _) = network();
    edit(&root.path().join(GENESIS_FILE), "200ms", "300ms");
    assert!(load_error(&folder).contains("differs from"));
}

#[test]
fn a_key_is_private_and_never_overwritten_or_quoted() {
    let (root, folder, _) = network();
    let path = folder.join(KEY_FILE);
    let secret = hex::encode(*MemberFolder::load(&folder).unwrap().seed);
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);

    fs::remove_file(root.path().join(GENESIS_FILE)).unwrap();
    assert!(
        create_network(root.path(), &members(), Order::Pipelined, |_| ())
            .unwrap_err()
            .to_string()
            .contains("never overwritten")
    );
    assert!(fs::read_to_string(&path).unwrap().contains(&secret));

    edit(&path, "secret_key = \"", "secret_key = ");
    assert!(!load_error(&folder).contains(&secret[..16]));

    fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
    assert!(load_error(&folder).contains("chmod 600"));
}

fn read_with_enclave(table: &str) -> Result<Genesis> {
    let (root, ..) = network();
    let path = root.path().join(GENESIS_FILE);
    let table = table.replace("<48>", &"ab".repeat(48)).replace("; ", "\n");
    let table = table.replace("<Genoa>", "processor = 'Genoa', bootloader = 1, tee = 0, snp = 1, microcode = 1");
    fs::write(&path, fs::read_to_string(&path).unwrap() + "[[enclave]]\n" + &table).unwrap();
    read_genesis(&path)
}

#[test]
fn an_accepted_enclave_reads_back_as_it_is_written() {
    for table in [
        "platform = 'TDX'; measurement = '<48>'; rtmrs = ['<48>', '<48>', '0x<48>']; allow_tcb = ['outofdate']",
        "platform = 'nitro'; measurement = '<48>'; pcrs = ['<48>', '<48>']; insecure_test_root = '30'",
        "platform = 'snp'; measurement = '<48>'; [[enclave.lowest_tcb]]; processor = 'milan'; bootloader = 4; tee = 0; \
         snp = 24; microcode = 219",
        "platform = 'tdx'; measurement = '<48>'; rtmrs = ['<48>', '<48>', '<48>']; lowest_evaluation_number = 20",
        "platform = 'snp'; measurement = '<48>'; require_alias_check = true; allow_cxl = false; [[enclave.lowest_tcb]]; \
         processor = 'Genoa'; family = 0x19; model = 0xa0; stepping = 2; bootloader = 4; tee = 0; snp = 24; \
         microcode = 27; mitigations = 0x3f",
    ] {
        let first = read_with_enclave(table).unwrap();
        let again =
            read_with_enclave(&render_enclave(&first.accepted_enclaves()[0]).replace("[[enclave]]", "")).unwrap();
        assert_eq!(first.accepted_enclaves(), again.accepted_enclaves());
        let machine = &first.accepted_enclaves()[0].machine;
        assert_eq!(machine.lowest_evaluation_number == 20, table.contains("evaluation"));
        assert_eq!([machine.refuses_cxl, machine.requires_alias_check], [table.contains("cxl"); 2]);
        assert_eq!(machine.cpus.iter().any(|it| it.mitigations == 0x3f), table.contains("mitigations"));
        assert_eq!(first.has_test_roots(), table.contains("test_root"));
    }
}

#[test]
fn an_accepted_enclave_must_pin_all_that_its_platform_measures() {
    for (table, cause) in [
        ("platform = 'software'; measurement = '<48>'", "`enclave[0].platform`"),
        ("platform = 'sgx'; measurement = '<48>'", "96 hex digits, not 64"),
        ("platform = 'tdx'; measurement = '<48>'", "`enclave[0].rtmrs` is missing"),
        ("platform = 'nitro'; measurement = '<48>'; pcrs = ['<48>']", "1 values, not 2"),
        ("platform = 'nitro'; measurement = '<48>'; pcrs = ['<48>', '<48>']; allow_tcb = []", "means nothing on nitro"),
        (
            "platform = 'tdx'; measurement = '<48>'; rtmrs = ['<48>', '<48>', '<48>']; allow_tcb = ['Revoked']",
            "OutOfDate",
        ),
        ("platform = 'snp'; measurement = '<48>'; lowest_tcb = [{ <Genoa>, model = 17 }]", "[0].family` is missing"),
        (
            "platform = 'snp'; measurement = '<48>'; lowest_tcb = [{ <Genoa>, mitigations = 1 }]",
            "`mitigations` needs it",
        ),
        (
            "platform = 'snp'; measurement = '<48>'; \
             lowest_tcb = [{ <Genoa> }, { <Genoa>, family = 25, model = 17, stepping = 1 }]",
            "with and without a model",
        ),
        (
            "platform = 'nitro'; measurement = '<48>'; pcrs = ['<48>', '<48>']; allow_cxl = false",
            "means nothing on nitro",
        ),
        ("platform = 'snp'; measurement = '<48>'", "`enclave[0].lowest_tcb` is missing"),
        (
            "platform = 'snp'; measurement = '<48>'; lowest_tcb = [{ processor = 'Turin' }]",
            "`enclave[0].lowest_tcb[0].fmc`",
        ),
    ] {
        let error = read_with_enclave(table).unwrap_err().to_string();
        assert!(error.contains(cause), "{table}: {error}");
    }
}
