//! An atomikd for a test that needs nothing of it but its socket.

use std::{
    cell::OnceCell,
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::OnceLock,
};

/// It ends with its standard input, which closes when the thread or the program that holds it ends.
const SCRIPT: &str = r#"folder=$(mktemp -d); atomikd --socket "$folder/socket" "$@" 2>"$folder/log" &
    until ATOMIK_SOCKET=$folder/socket atomik list >/dev/null 2>&1; do kill -0 $! || exec cat "$folder/log" >&2; sleep 0.02; done
    echo "$folder/socket"; read -r _; kill $!; wait; rm -r "$folder""#;

fn start(options: &[&str]) -> (PathBuf, Child) {
    let mut shell = Command::new("sh");
    shell.args(["-c", SCRIPT, "sh"]).args(options);
    let mut child = shell
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let line = BufReader::new(child.stdout.take().unwrap()).lines().next();
    (line.expect("atomikd did not start").unwrap().into(), child)
}

/// The socket of a daemon that keeps its own tables, and is this thread's alone.
pub fn in_process() -> PathBuf {
    thread_local!(static DAEMON: OnceCell<(PathBuf, Child)> = const { OnceCell::new() });
    DAEMON.with(|daemon| daemon.get_or_init(|| start(&["--in-process"])).0.clone())
}

/// The socket of a daemon on the module, which all tests of this program share.
pub fn on_the_module() -> PathBuf {
    static DAEMON: OnceLock<(PathBuf, Child)> = OnceLock::new();
    DAEMON.get_or_init(|| start(&[])).0.clone()
}
