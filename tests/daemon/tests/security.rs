//! Each way that NATS has to admit a client.

use atomik_daemon_tests::{daemon::Daemon, nats::Nats};
use atomik_testkit::command::{fails, shell};
use base64::{engine::general_purpose::URL_SAFE_NO_PAD, Engine};
use nkeys::KeyPair;
use serde_json::{json, Value};
use std::fs;
use tempfile::TempDir;

/// Nodes with the `right` options converge; one with the `wrong` ones stays out and says why.
fn admits(right: &[&str], wrong: &[&str], reason: &str) {
    let nodes = [right, right, wrong].map(Daemon::in_process);
    for (bit, node) in nodes.iter().enumerate() {
        node.create("t", 1);
        node.client().accum("t", &[(0, 1 << bit)]);
    }
    nodes[2].server.await_log(reason);
    for (node, state) in nodes.iter().zip([3, 3, 4]) {
        node.reaches(&[state]);
        assert!(!node.server.log().contains("secret"));
    }
}

fn file(folder: &TempDir, name: &str, text: &str) -> String {
    let path = folder.path().join(name);
    fs::write(&path, text).unwrap();
    path.to_str().unwrap().into()
}

#[test]
fn passwords_and_tokens() {
    for (config, login) in [
        (r#"user: u, password: "secret@,/""#, "u:secret%40%2C%2F"),
        ("token: secret", "secret"),
    ] {
        let nats = Nats::alone(&format!("authorization {{ {config} }}"));
        let url = |login| format!("nats://{login}@127.0.0.1:{}", nats.ports[0]);
        let (right, wrong) = (url(login), url("u:secret2"));
        admits(&["--nats", &right], &["--nats", &wrong], "authorization");
    }
}

#[test]
fn nkeys() {
    let (folder, key) = (TempDir::new().unwrap(), KeyPair::new_user());
    let users = format!(
        "authorization {{ users: [{{ nkey: {} }}] }}",
        key.public_key()
    );
    let nats = Nats::alone(&users);
    let seed = format!("\u{FEFF}{}\r\n", key.seed().unwrap());
    let right = file(&folder, "right", &seed);
    let wrong = file(&folder, "wrong", &KeyPair::new_user().seed().unwrap());
    let url = nats.urls();
    let options = |file| ["--nats", &url, "--nats-creds", file];
    admits(&options(&right), &options(&wrong), "authorization");
}

#[test]
fn a_key_that_is_rotated_is_read_again() {
    let (folder, [old, new]) = (
        TempDir::new().unwrap(),
        [(); 2].map(|()| KeyPair::new_user()),
    );
    let users = format!(
        "authorization {{ users: [{{ nkey: {} }}] }}",
        old.public_key()
    );
    let nats = Nats::alone(&users);
    let seed = file(&folder, "seed", &old.seed().unwrap());
    let start = || {
        let node = Daemon::in_process(&["--nats", &nats.urls(), "--nats-creds", &seed]);
        node.create("t", 1);
        node
    };
    let node = start();
    node.settle("t");
    let config = fs::read_to_string(nats.config(0)).unwrap();
    fs::write(
        nats.config(0),
        config.replace(&old.public_key(), &new.public_key()),
    )
    .unwrap();
    nats.servers[0].signal(nix::sys::signal::Signal::SIGHUP);
    node.server.await_log("NATS: disconnected");
    file(&folder, "seed", &new.seed().unwrap());
    node.client().ok("ACCUM t 0 1");
    start().reaches(&[1]);
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, mut claims: Value) -> String {
    claims["version"] = 2.into();
    let header = json!({ "typ": "JWT", "alg": "ed25519-nkey" });
    let body = json!({ "iss": issuer.public_key(), "sub": subject.public_key(), "nats": claims });
    let parts = [header, body].map(|part| URL_SAFE_NO_PAD.encode(part.to_string()));
    let signature = issuer.sign(parts.join(".").as_bytes()).unwrap();
    format!("{}.{}", parts.join("."), URL_SAFE_NO_PAD.encode(signature))
}

#[test]
fn credentials_files() {
    let (folder, operator) = (TempDir::new().unwrap(), KeyPair::new_operator());
    let [system, account, stranger] = [(); 3].map(|()| KeyPair::new_account());
    let limits = json!({ "subs": -1, "data": -1, "payload": -1, "conn": -1, "imports": -1,
        "exports": -1, "mem_storage": -1, "disk_storage": -1, "streams": -1, "consumer": -1 });
    let nats = Nats::alone(&format!(
        "operator: {:?}\nsystem_account: {system}\nresolver: MEMORY\n\
         resolver_preload {{\n {system}: {:?}\n {}: {:?}\n}}",
        jwt(&operator, &operator, json!({ "type": "operator" })),
        jwt(&operator, &system, json!({ "type": "account" })),
        account.public_key(),
        jwt(
            &operator,
            &account,
            json!({ "type": "account", "limits": limits })
        ),
        system = system.public_key(),
    ));
    let [right, wrong] = [account, stranger].map(|issuer| {
        let user = KeyPair::new_user();
        let claims = json!({ "type": "user", "subs": -1, "data": -1, "payload": -1 });
        let text = format!(
            "-----BEGIN NATS USER JWT-----\n{}\n------END NATS USER JWT------\n\n\
             -----BEGIN USER NKEY SEED-----\n{}\n------END USER NKEY SEED------\n",
            jwt(&issuer, &user, claims),
            user.seed().unwrap()
        );
        file(&folder, &issuer.public_key(), &text.replace('\n', "\r\n"))
    });
    let url = nats.urls();
    let options = |file| ["--nats", &url, "--nats-creds", file];
    admits(&options(&right), &options(&wrong), "authorization");
}

#[test]
fn tls_with_client_certificates() {
    let folder = TempDir::new().unwrap();
    let made = shell(&format!(
        "cd {:?}; make() {{ openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
         -subj /CN=$1 -keyout $1.key -out $1.pem \"${{@:2}}\"; }}; make ca && make other && \
         make leaf -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE \
         -addext subjectAltName=IP:127.0.0.1",
        folder.path()
    ));
    assert_eq!(made.status, 0, "{made:?}");
    let [ca, other, cert, key] = ["ca.pem", "other.pem", "leaf.pem", "leaf.key"]
        .map(|name| folder.path().join(name).display().to_string());
    for first in [false, true] {
        let nats = Nats::alone(&format!(
            "tls {{ cert_file: {cert:?}, key_file: {key:?}, ca_file: {ca:?}, verify: true, \
             handshake_first: {first} }}"
        ));
        let url = format!("tls://127.0.0.1:{}", nats.ports[0]);
        let options = |ca| {
            [
                "--nats",
                &url,
                "--nats-cert",
                &cert,
                "--nats-key",
                &key,
                "--nats-ca",
                ca,
            ]
        };
        admits(&options(&ca), &options(&other), "certificate");
        let compact = format!("atomikd {} --compact u", options(&ca).join(" "));
        fails(&compact, 2, "NATS has no table");
    }

    let plain = Nats::alone("");
    let insisting = plain.urls().replace("nats:", "tls:");
    let line = format!("atomikd --nats {insisting} --nats-ca {ca} --compact t");
    fails(&line, 2, "cannot connect to NATS");
}

#[test]
fn a_wrong_option_is_refused_at_the_start() {
    let (nats, folder) = (Nats::alone(""), TempDir::new().unwrap());
    let (url, junk) = (nats.urls(), file(&folder, "junk", "junk"));
    for (options, message) in [
        (url.replace("nats:", "http:"), "is not a list of URLs"),
        (format!("{url},"), "is not a list of URLs"),
        (format!("{url} --nats-creds {junk}"), "is neither"),
        (format!("{url} --nats-ca {junk}"), "not in PEM form"),
        (format!("{url} --nats-ca {junk}.missing"), "cannot read"),
    ] {
        fails(
            &format!("timeout 60 atomikd --in-process --nats {options}"),
            2,
            message,
        );
    }
}
