//! An atomikd for a test that needs nothing of it but its socket.

use std::{
    cell::OnceCell,
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, Command, Stdio},
};

/// It ends when its standard input closes, which is when the thread that started it does.
const SCRIPT: &str = r#"folder=$(mktemp -d); atomikd --socket "$folder/socket" "$@" 2>"$folder/log" &
    until ATOMIK_SOCKET=$folder/socket atomik list >/dev/null 2>&1; do kill -0 $! || exec cat "$folder/log" >&2; sleep 0.02; done
    echo "$folder/socket"; read -r _; kill $!; wait; rm -r "$folder""#;

/// Starts the daemon with these options, the first time on this thread, and returns its socket.
pub fn socket(options: &[&str]) -> PathBuf {
    thread_local!(static DAEMON: OnceCell<(PathBuf, Child)> = const { OnceCell::new() });
    let start = || {
        let mut shell = Command::new("sh");
        shell.args(["-c", SCRIPT, "sh"]).args(options);
        let mut child = shell
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let line = BufReader::new(child.stdout.take().unwrap()).lines().next();
        (line.expect("atomikd did not start").unwrap().into(), child)
    };
    DAEMON.with(|daemon| daemon.get_or_init(start).0.clone())
}
