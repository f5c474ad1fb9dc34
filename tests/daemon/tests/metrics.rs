//! The metrics, as Debian's Prometheus scrapes them and as the dashboard asks for them.

use atomik_daemon_tests::{
    daemon::Daemon,
    nats::Nats,
    server::{free_port, http, Server},
};
use atomik_testkit::{command::fails, eventually};
use percent_encoding::{utf8_percent_encode, NON_ALPHANUMERIC};
use serde_json::Value;
use std::{fs, net::TcpStream, process::Command};

const DASHBOARD: &str = include_str!("../../../userspace/daemon/dist/atomik-dashboard.json");

fn api(port: u16, path: &str, expression: &str) -> Value {
    let expression = utf8_percent_encode(expression, NON_ALPHANUMERIC);
    let (status, body) = http(port, &format!("GET /api/v1/{path}={expression}"));
    assert_eq!(status, 200, "{body}");
    serde_json::from_str::<Value>(&body).unwrap()["data"].take()
}

fn query(port: u16, expression: &str) -> Option<f64> {
    let data = api(port, "query?query", expression);
    data["result"][0]["value"][1].as_str()?.parse().ok()
}

#[test]
fn prometheus_scrapes_it_and_answers_each_query_of_the_dashboard() {
    let nats = Nats::alone("");
    let [daemon, peer] = [(); 2].map(|()| Daemon::node(&nats.urls(), 8));
    daemon.settle("t");
    peer.client().ok("ACCUM t 0 1");
    let mut client = daemon.client();
    client.call("WAIT t 0 EQUALS 1\nCREATE l\nACCUM l 0 1\nACCUM l 0 2\nACCUM t 1 1");
    client.call("READ l 0\nREAD t 0\nSWAP l 0");

    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    let config = format!(
        "scrape_configs:\n- job_name: atomik\n  scrape_interval: 1s\n  static_configs:\n  \
         - targets: ['127.0.0.1:{}']\n",
        daemon.port
    );
    fs::write(folder.path().join("prometheus.yml"), config).unwrap();
    let mut prometheus = Command::new("prometheus");
    prometheus
        .current_dir(&folder)
        .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
        .arg(format!("--web.listen-address=127.0.0.1:{port}"));
    let prometheus = Server::start(&mut prometheus, "Server is ready");
    prometheus.await_log("Listening on");
    eventually(|| query(port, "count_over_time(atomik_tables[5m])") >= Some(2.0));

    for (expression, value) in [
        ("atomik_deltas_total", 3.0),
        ("atomik_reads_total", 2.0),
        ("atomik_swaps_total", 1.0),
        ("atomik_change_detected_total", 0.0),
        ("atomik_tables", 2.0),
        ("atomik_table_contexts{table='l'}", 256.0),
        ("atomik_table_operations_total{table='l',op='accum'}", 2.0),
        ("atomik_table_memory_bytes{table='l'} > bool 4096", 1.0),
        ("atomik_convergence_lag_ms{table='t'} > bool 0", 1.0),
        ("atomik_accumulator_drift{table='t'}", 0.0),
        ("atomik_replication_up{table='t'}", 1.0),
    ] {
        assert_eq!(query(port, expression), Some(value), "{expression}");
    }

    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    assert!(!panels.is_empty());
    for target in panels.iter().flat_map(|p| p["targets"].as_array().unwrap()) {
        let expression = target["expr"].as_str().unwrap().replace("$instance", ".*");
        let expression = expression.replace("$__rate_interval", "5m");
        assert!(query(port, &expression).is_some(), "{expression}");
    }
    let variable = dashboard["templating"]["list"][1]["query"]
        .as_str()
        .unwrap();
    let words: Vec<_> = variable.split(['(', ',', ')']).map(str::trim).collect();
    let values = api(
        port,
        &format!("label/{}/values?match[]", words[2]),
        words[1],
    );
    assert_eq!(values[0], format!("127.0.0.1:{}", daemon.port));
}

#[test]
fn checks_of_memory_are_counted_without_the_module() {
    let (daemon, mut memory) = (Daemon::in_process(&[]), vec![0; 100]);
    let baseline = daemon.connect().fingerprint(&memory).unwrap();
    let counts = || {
        ["changed", "unchanged"]
            .map(|result| daemon.metric(&format!("fingerprint_checks_total{{result={result:?}}}")))
    };
    assert!(!baseline.check(&memory).unwrap().changed);
    assert_eq!(counts(), [0.0, 1.0]);
    memory[7] = 1;
    (0..500).for_each(|_| assert!(baseline.check(&memory).unwrap().changed));
    drop(baseline);
    assert_eq!(counts(), [500.0, 1.0]);
}

#[test]
fn totals_outlive_their_tables() {
    let daemon = Daemon::in_process(&[]);
    daemon.client().ok("CREATE t\nACCUM t 0 1\nREMOVE t");
    assert_eq!(daemon.metric("deltas_total"), 1.0);
    assert_eq!(daemon.metric("tables"), 0.0);
}

#[test]
fn it_serves_one_page_and_waits_for_nobody() {
    let daemon = Daemon::in_process(&[]);
    let _silent = TcpStream::connect(("127.0.0.1", daemon.port)).unwrap();
    for (request, status) in [
        ("GET /metrics?x", 200),
        ("GET /", 404),
        ("POST /metrics", 405),
        ("nonsense", 400),
    ] {
        assert_eq!(http(daemon.port, request).0, status, "{request}");
    }
    let taken = format!("atomikd --in-process --metrics 127.0.0.1:{}", daemon.port);
    fails(&taken, 2, "give --metrics another");
}
