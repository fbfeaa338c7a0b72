//! Metrics, logs, the API's description, completions and the dashboard.

use std::fs::{self, File};
use std::io::Read;
use std::process::Command;
use std::thread;

use serde_json::Value;

use crate::client::*;
use crate::guard::{TOKEN, order_with_token, require_token};
use crate::harness::*;

pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

#[track_caller]
fn passes(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
}

#[test]
fn metrics_follow_the_member_and_hold_all_that_the_alerts_read() {
    let mut network = Network::running();
    let client = network.clients[0];
    assert_eq!(client.post("/v1/batches?wait=certified", &batch(["a", "b", "c"])).status, 200);
    network.clients[1].order("elsewhere");
    let commits = network.settled_log().len() as f64;
    for (name, value) in [
        ("rorqual_accepted_transactions_total", 3.0),
        ("rorqual_ordered_transactions_total", 4.0),
        ("rorqual_certified_commits_total", commits),
        ("rorqual_order_latency_seconds_count", 1.0),
        ("rorqual_ready", 1.0),
        ("rorqual_member_connected{member=\"3\"}", 1.0),
    ] {
        assert_eq!(client.metric(name), Some(value), "{name}");
    }
    network.kill([2, 3]);
    eventually(|| client.metric("rorqual_member_connected{member=\"3\"}") == Some(0.0));
    eventually(|| client.metric("rorqual_ready") == Some(0.0));
    eventually(|| {
        client
            .post(
                "/v1/transactions",
                &vec![client.status()["mempool"]["transactions"].as_u64().unwrap() as u8; 1 << 20],
            )
            .status
            == 429
    });
    assert_eq!(client.metric("rorqual_refused_requests_total"), Some(1.0));

    let alerts = include_str!("../../../../packaging/prometheus/alerts.yml");
    let text = client.get("/metrics").body;
    let names: Vec<_> = alerts.split([' ', '(', '[', '{']).filter(|word| word.starts_with("rorqual_")).collect();
    assert!(
        names.len() > 10
            && names.iter().all(|name| String::from_utf8_lossy(&text).contains(&format!("# TYPE {name} ")))
    );
}

#[test]
fn the_description_names_routes_that_answer_and_the_fields_that_they_send() {
    let network = Network::running();
    let client = network.clients[0];
    let id = network.clients[0].order("one")["id"].take();
    let description = client.get("/openapi.json").json();
    let paths = description["paths"].as_object().unwrap();
    assert_eq!(paths.len(), 17);
    for (path, methods) in paths.iter().filter(|(path, methods)| methods["get"].is_object() && *path != "/v1/evidence")
    {
        let path = path.replace("{id}", id.as_str().unwrap()).replace("{commit}", "0").replace("{position}", "0");
        // One answer has no end.
        eventually(|| {
            let mut line = [0; 12];
            client.send("GET", &path, b"").unwrap().read_exact(&mut line).is_ok() && line.ends_with(b"200")
        });
        if let Some(schema) =
            methods["get"]["responses"]["200"]["content"]["application/json"]["schema"]["$ref"].as_str()
        {
            let fields = |object: &Value| object.as_object().unwrap().keys().cloned().collect::<Vec<_>>();
            let mut described = fields(&description.pointer(&schema[1..]).unwrap()["properties"]);
            let mut sent = fields(&client.get(&path).json());
            // A proof has them only after a change of members.
            described.retain(|field| field != "changes" || path == "/v1/changes");
            described.sort();
            sent.sort();
            assert_eq!(described, sent, "{path}");
        }
    }
    let text = description.to_string();
    assert!(
        text.split("\"$ref\":\"#").skip(1).all(|rest| description.pointer(rest.split('"').next().unwrap()).is_some())
    );
    assert!(paths["/v1/commits"]["get"]["parameters"].as_array().unwrap().iter().all(|it| it["required"] == false));
}

#[test]
#[ignore = "needs schemathesis, openapi-typescript and tsc, which .ci/run installs"]
fn schemathesis_finds_nothing_and_a_generated_client_has_types() {
    let network = Network::running();
    network.seal(0, "sealed");
    let url = network.clients[0].url();
    let tests = format!("{ROOT}/crates/rorqual/tests/openapi");
    let tool = |path: &str| {
        let mut command = Command::new(format!("{ROOT}/target/{path}"));
        command.current_dir(network.root.path());
        command
    };
    let settings = format!("{tests}/schemathesis.toml");
    passes(tool("python/bin/schemathesis").args(["--config-file", &settings, "run", &format!("{url}/openapi.json")]));

    fs::write(network.path("openapi.json"), network.clients[0].get("/openapi.json").body).unwrap();
    fs::copy(format!("{tests}/uses.ts"), network.path("uses.ts")).unwrap();
    passes(tool("web/node_modules/.bin/openapi-typescript").args(["openapi.json", "--output", "api.d.ts"]));
    passes(tool("web/node_modules/.bin/tsc").args(["--noEmit", "--strict", "uses.ts"]));
}

#[test]
fn the_log_can_be_json() {
    let mut network = Network::init();
    network.start_with(0, Command::new(RORQUAL), &["--log-format=json".into()]);
    eventually(|| network.clients[0].is_up());
    network.kill([0]);
    let lines: Vec<Value> = network.log(0).lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        lines.iter().any(|it| it["level"] == "WARN" && it["message"].as_str().unwrap().contains("software enclave"))
    );
}

#[test]
fn bash_completes_an_option() {
    let script = succeeds(&["completions", "bash"], b"");
    let ask = "COMP_WORDS=(rorqual submit --sea); COMP_CWORD=2; _rorqual rorqual --sea submit; echo $COMPREPLY";
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("ask"), format!("{script}\n{ask}")).unwrap();
    assert_eq!(Command::new("bash").arg(folder.path().join("ask")).output().unwrap().stdout, b"--sealed\n");
}

#[test]
#[ignore = "needs promtool, which .ci/run installs"]
fn promtool_accepts_the_metrics_and_the_alerts() {
    let network = Network::running();
    network.clients[0].order("one");
    fs::write(network.path("metrics"), network.clients[0].get("/metrics").body).unwrap();
    let promtool = || Command::new(format!("{ROOT}/target/prometheus/usr/bin/promtool"));
    passes(promtool().args(["check", "metrics"]).stdin(File::open(network.path("metrics")).unwrap()));
    passes(promtool().args(["test", "rules", &format!("{ROOT}/packaging/prometheus/alerts.test.yml")]));
}

#[test]
#[ignore = "needs Node.js, Playwright and Chromium, which .ci/run installs"]
fn the_dashboard_works_in_chromium() {
    let mut network = Network::init();
    require_token(&network, 2);
    network = network.start_all();
    network.kill([3]);
    let load = Load::start(&network.clients[..2], 20);
    for args in [vec![network.clients[0].url()], vec![network.clients[2].url(), TOKEN.into()]] {
        let mut node = Command::new("node");
        node.env("NODE_PATH", format!("{ROOT}/target/web/node_modules"))
            .arg(format!("{ROOT}/crates/rorqual/tests/dashboard.cjs"));
        let browser = thread::spawn(move || passes(node.args(args)));
        // The latency on the page is of what that member accepts.
        while !browser.is_finished() {
            order_with_token(network.clients[2], &network.clients[0].count("commits").to_string());
        }
        browser.join().unwrap();
    }
    load.stop();
}
