//! Banks, TCP, probes and `--table`.

use atomik::Access;
use atomik_daemon_tests::{
    client::{hex, Client},
    daemon::Daemon,
    nats::Nats,
    proxy::Proxy,
    server::{free_port, http, Server},
};
use atomik_testkit::{
    command::{fails, shell, succeeds},
    eventually,
};
use nix::{sys::stat::Mode, unistd::mkfifo};
use std::{fs, net::TcpStream, process::Command, thread};
use tempfile::TempDir;

/// With the password `sesame`, saved as given.
fn guarded(folder: &TempDir, saved: &[u8], options: &[&str]) -> Daemon {
    let file = folder.path().join("password");
    fs::write(&file, saved).unwrap();
    let listen = [
        "--listen",
        "127.0.0.1:0",
        "--password-file",
        file.to_str().unwrap(),
    ];
    Daemon::in_process(&[&listen, options].concat())
}

#[test]
fn banks_write_shards_of_their_own_and_keep_batches_and_ids() {
    let daemon = Daemon::in_process(&["--banks", "4", "--table", "t=8"]);
    let table = daemon.connect().open_table("t", Access::ReadOnly).unwrap();
    let clients = [(); 8].map(|()| daemon.client());
    thread::scope(|scope| {
        for (bit, mut client) in clients.into_iter().enumerate() {
            scope.spawn(move || {
                for seq in 1..=301 {
                    client.ok(&format!("ACCUM t 0 {}", 1 << bit));
                    // All send the same write, which must count once.
                    client.ok(&format!("ACCUM t 1 {} ID all {seq}", seq ^ (seq - 1)));
                    client.accum("t", &[(2, 1 << bit), (3, 1 << bit)]);
                    let states = client.states("t", 2..4);
                    assert_eq!(states[0], states[1]);
                }
            });
        }
    });
    assert_eq!(daemon.client().states("t", 0..4), [0xFF, 301, 0xFF, 0xFF]);
    assert_eq!(table.info().unwrap().shards, 4);
    for banks in ["0", "65", "many"] {
        fails(
            &format!("atomikd --in-process --banks {banks}"),
            2,
            "from 1 to 64",
        );
    }
    daemon.terminate();
}

#[test]
fn tcp_takes_nothing_before_the_password_however_that_was_saved() {
    let folder = TempDir::new().unwrap();
    let utf16: Vec<_> = "\u{FEFF}sesame\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for saved in [&b"sesame"[..], b"\xEF\xBB\xBFsesame \r\n\r\n", &utf16] {
        let daemon = guarded(&folder, saved, &["--table", "t=8"]);
        let mut client = Client::over_tcp(daemon.tcp_port());
        for request in [
            "ACCUM t 0 1",
            "LIST",
            "PING",
            "HELLO 2",
            "NATIVE 1",
            "SUBSCRIBE t",
            "MULTI",
        ] {
            client.refused(request, "NOAUTH");
        }
        for request in [
            "AUTH sesam",
            "AUTH sesame2",
            "AUTH root sesame",
            "HELLO 2 AUTH default x",
        ] {
            client.refused(request, "WRONGPASS");
        }
        client.refused("READ t 0", "NOAUTH");
        client.ok("AUTH sesame\nACCUM t 0 2");
        client.refused("NATIVE 1", "ERR the library needs the Unix socket");
        assert_eq!(daemon.client().call("READ t 0"), hex(2));
        let mut guesser = Client::over_tcp(daemon.tcp_port());
        assert!((0..100).any(|guess| guesser.try_call(&format!("AUTH {guess}")).is_none()));
        assert!(!daemon.server.log().contains("sesame"));
    }
    let file = folder.path().join("password");
    for saved in ["", " \n", "one\ntwo\n"] {
        fs::write(&file, saved).unwrap();
        let start = format!("atomikd --in-process --listen 127.0.0.1:0 --password-file {file:?}");
        fails(&start, 2, "write one line");
    }
    fails(
        "atomikd --in-process --listen 0.0.0.0:0",
        2,
        "give --password-file",
    );
    fails("atomikd --in-process --listen 6379", 2, "HOST:PORT");
}

#[test]
fn those_who_lack_the_password_keep_nobody_out_for_long() {
    let folder = TempDir::new().unwrap();
    let daemon = guarded(&folder, b"sesame", &[]);
    let mut member = Client::over_tcp(daemon.tcp_port());
    member.ok("AUTH sesame");
    let _silent = [(); 200].map(|()| TcpStream::connect(("127.0.0.1", daemon.tcp_port())).unwrap());
    daemon.client().ok("CREATE t");
    Client::over_tcp(daemon.tcp_port()).ok("AUTH sesame");
    member.ok("ACCUM t 0 1");
}

#[test]
fn a_wait_ends_with_its_tcp_client_and_a_browser_gets_nowhere() {
    let daemon = Daemon::in_process(&["--listen", "127.0.0.1:0", "--table", "t=8"]);
    let table = daemon.connect().open_table("t", Access::ReadOnly).unwrap();
    let mut client = Client::over_tcp(daemon.tcp_port());
    client.send("WAIT t 0 EQUALS 1").unwrap();
    eventually(|| table.info().unwrap().waiters == 1);
    drop(client);
    eventually(|| table.info().unwrap().waiters == 0);
    let mut browser = Client::over_tcp(daemon.tcp_port());
    assert_eq!(browser.try_call("POST / HTTP/1.1\nACCUM t 0 1"), None);
    assert_eq!(table.read(0).unwrap(), 0);
}

#[test]
fn stock_clients_use_tls_and_the_password() {
    let folder = TempDir::new().unwrap();
    let [cert, key, other] =
        ["cert", "key", "other"].map(|name| format!("{}/{name}", folder.path().display()));
    for key in [&other, &key] {
        let made = shell(&format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=atomik \
             -addext subjectAltName=IP:127.0.0.1 -keyout {key} -out {cert}"
        ));
        assert_eq!(made.status, 0, "{made:?}");
    }
    let start = format!("atomikd --in-process --listen 127.0.0.1:0 --tls-cert {cert} --tls-key");
    fails(
        &format!("{start} {other}"),
        2,
        "is not a certificate for the key",
    );
    fails(&format!("{start} {cert}"), 2, "give a key in PEM form");

    let daemon = guarded(
        &folder,
        b"sesame\n",
        &["--tls-cert", &cert, "--tls-key", &key, "--table", "t=8"],
    );
    let port = daemon.tcp_port();
    let cli = format!(
        "REDISCLI_AUTH=sesame timeout 100 redis-cli -h 127.0.0.1 -p {port} --tls --cacert {cert}"
    );
    assert_eq!(succeeds(&format!("{cli} ACCUM t 0 5")).trim(), "OK");
    let script = format!(
        r#"
import redis
client = redis.Redis("127.0.0.1", {port}, password="sesame", ssl=True, ssl_ca_certs="{cert}", protocol=3)
pipeline = client.pipeline(transaction=False)
for _ in range(20000):
    pipeline.execute_command("READ", "t", 0)
print(*{{reply.decode() for reply in pipeline.execute()}})
"#
    );
    assert_eq!(
        succeeds(&format!("timeout 100 python3 -c '{script}'")).trim(),
        hex(5)
    );
    let table = daemon.connect().open_table("t", Access::ReadOnly).unwrap();
    let wait = format!(
        "exec env {} WAIT t 0 EQUALS 1",
        cli.replace("timeout 100 ", "")
    );
    let waiter = Server::spawn(Command::new("sh").args(["-c", &wait]));
    eventually(|| table.info().unwrap().waiters == 1);
    drop(waiter);
    eventually(|| table.info().unwrap().waiters == 0);
}

#[test]
fn it_is_alive_but_not_ready_while_it_restores() {
    let (folder, port) = (TempDir::new().unwrap(), free_port());
    let data = folder.path().to_str().unwrap();
    Daemon::in_process(&["--data", data, "--table", "t=8"]).terminate();
    fails(
        &format!("atomikd --in-process --data {data} --table t=9"),
        2,
        "give --table t=8",
    );
    // Reading this blocks until someone writes to it.
    let files = fs::read_dir(data)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let file = files
        .into_iter()
        .find(|path| path.file_stem().unwrap() == "t")
        .unwrap();
    fs::remove_file(&file).unwrap();
    mkfifo(&file, Mode::S_IRWXU).unwrap();
    let mut command = Command::new("atomikd");
    command.args([
        "--in-process",
        "--data",
        data,
        "--metrics",
        &format!("127.0.0.1:{port}"),
    ]);
    let _daemon = Server::start(&mut command, "metrics are at");
    assert_eq!(http(port, "GET /healthz").0, 200);
    assert_eq!(
        http(port, "GET /readyz"),
        (503, "the tables are being restored\n".into())
    );
}

#[test]
fn it_is_ready_only_in_step_and_its_first_client_sees_the_shared_value() {
    let nats = Nats::alone("");
    let (first, link) = (Daemon::node(&nats.urls(), 8), Proxy::start(&nats.ports, 0));
    first.client().ok("ACCUM t 0 7\nSYNC");
    let start = || Daemon::in_process(&["--nats", &link.url(), "--table", "t=8"]);
    for _ in 0..5 {
        assert_eq!(start().client().call("READ t 0"), hex(7));
    }
    link.cut();
    let daemon = start();
    daemon.await_problem("out of reach");
    let (status, why) = http(daemon.port, "GET /readyz");
    assert!(status == 503 && why.contains("out of reach"), "{why}");
    assert_eq!(http(daemon.port, "GET /healthz").0, 200);
    link.mend();
    eventually(|| http(daemon.port, "GET /readyz").0 == 200);
    assert_eq!(daemon.client().call("READ t 0"), hex(7));
}
