//! `atomik` as a user runs it. `$T` is a table of 4 contexts, and the folder is the test's own.
//! The including file's `environment()` is a line of shell that picks the backend.

use atomik_testkit::{
    command::{self, Outcome},
    unique_name,
};
use serde_json::{json, Value};
use tempfile::TempDir;

pub struct Session {
    pub name: String,
    folder: TempDir,
}

pub fn hex(values: &[u64]) -> String {
    values
        .iter()
        .map(|value| format!("{value:#018x}\n"))
        .collect::<Vec<_>>()
        .concat()
}

fn dump(entries: &[(u32, u64)]) -> String {
    entries
        .iter()
        .map(|&(addr, value)| format!("{addr} {}", hex(&[value])))
        .collect::<Vec<_>>()
        .concat()
}

impl Session {
    pub fn new() -> Self {
        let session = Self {
            name: unique_name(),
            folder: tempfile::tempdir().unwrap(),
        };
        assert_eq!(session.run("atomik create $T --contexts 4"), "");
        session
    }

    /// `asleep` returns once someone waits on the table.
    fn script(&self, line: &str) -> String {
        let asleep = "asleep() { until atomik top -n1 --interval 10ms --json | grep -q \"$T\\\"[^}]*waiters\\\":1\"; do :; done; }";
        format!(
            "set -e; {}; cd {:?}; T={}; {asleep}; {line}",
            crate::environment(),
            self.folder.path(),
            self.name
        )
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        command::succeeds(&self.script(line))
    }

    #[track_caller]
    pub fn fails(&self, line: &str, status: i32, message: &str) {
        command::fails(&self.script(line), status, message);
    }

    pub fn outcome(&self, line: &str) -> Outcome {
        command::shell(&self.script(line))
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(line)).unwrap()
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.outcome("set +e; atomik remove $T; atomik remove $T.2");
    }
}

#[test]
fn the_four_operations() {
    let s = Session::new();
    assert_eq!(
        s.run("atomik load $T 0 0xDEAD_BEEF; atomik accum $T 0X0 255; atomik read $T 0"),
        "0x00000000deadbe10\n"
    );
    assert_eq!(
        s.run("atomik read $T 0 --accumulator; atomik swap $T 0; atomik swap $T 0 0"),
        hex(&[0xFF, 0xDEAD_BE10, 0xDEAD_BE10])
    );
    assert_eq!(
        s.run("atomik accum $T 3 18446744073709551615; atomik dump $T"),
        dump(&[(0, 0), (1, 0), (2, 0), (3, u64::MAX)])
    );
    assert_eq!(
        s.json("atomik --json read $T 3"),
        json!({ "addr": 3, "value": "0xffffffffffffffff" })
    );
    assert_eq!(
        s.json("atomik dump $T --json")[3]["accumulator"],
        "0xffffffffffffffff"
    );
}

#[test]
fn what_the_user_typed_cannot_steer_the_terminal() {
    let s = Session::new();
    for line in [
        "create $E",
        "read $T $E",
        "batch $T $E",
        "batch $T <<<$E",
        "restore $T $E",
        "$E",
    ] {
        let outcome = s.outcome(&format!(
            "E=$'a\\e]0\\a\\r\\u009b'; CLICOLOR_FORCE=1 atomik {line}"
        ));
        assert!(
            outcome.status == 2 && !outcome.stderr.contains(['\x1B', '\x07', '\r', '\u{9B}']),
            "{outcome:?}"
        );
    }
}

#[test]
fn a_batch_is_applied_whole_or_not_at_all() {
    let s = Session::new();
    let windows =
        r"printf 'LOAD\t0 5 # five\r\naccum 0 2\r\nswap 0 0\r\nread 0\r\n' | iconv -t UTF-16 >ops";
    assert_eq!(
        s.run(&format!("{windows}; atomik batch $T ops")),
        hex(&[7, 0])
    );
    s.fails(
        r"printf 'load 0 1\n\nload 0\n' | atomik batch $T",
        2,
        "line 3",
    );
    s.fails(
        r"printf 'load 0 1\n#\nread 4\n' | atomik batch $T -",
        2,
        "line 3: address 4 is out of range",
    );
    s.fails(
        r"printf 'load 0 1\n\nexpect 1 9\n' | atomik batch $T",
        1,
        "line 3: context 1 is",
    );
    s.fails("atomik batch $T < <(yes 'load 0 1')", 2, "at most 4096");
    assert_eq!(
        s.run("atomik batch $T </dev/null; atomik read $T 0"),
        hex(&[0])
    );
}

#[test]
fn wait_ends_by_its_condition_its_timeout_or_a_removal() {
    let s = Session::new();
    assert_eq!(
        s.run("atomik wait $T 1 --equals 5 --mask 0xF & asleep; atomik load $T 1 0x15; wait $!"),
        hex(&[0x15])
    );
    assert_eq!(
        s.run("atomik wait $T 1 --differs 0 --timeout 0"),
        hex(&[0x15])
    );
    s.fails("atomik wait $T 1 --equals 0 --timeout 20ms", 1, "timed out");
    s.fails("atomik wait $T 1", 2, "--equals");
    s.fails(
        "atomik wait $T 1 --equals 0 & asleep; atomik remove $T; wait $!",
        2,
        "was removed",
    );
}

#[test]
fn watch_prints_the_first_values_and_then_each_change() {
    let s = Session::new();
    let lines = "lines() { until [ $(wc -l <out) = $1 ]; do sleep 0.02; done; }; : >out";
    let outcome = s.outcome(&format!(
        "{lines}; atomik load $T 1 1; atomik watch $T >out & lines 4; atomik swap $T 1 >/dev/null; \
         atomik accum $T 2 2; lines 5; atomik accum $T 2 1; atomik remove $T; wait $! || {{ cat out; exit 7; }}"
    ));
    assert_eq!(
        (outcome.status, outcome.stdout),
        (7, dump(&[(0, 0), (1, 1), (2, 0), (3, 0), (2, 2), (2, 3)]))
    );
    assert!(outcome.stderr.contains("was removed"));
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let s = Session::new();
    s.run("atomik create $T.2 --contexts 20000");
    for command in ["watch $T", "watch $T.2", "dump $T.2"] {
        assert_eq!(
            s.run(&format!("atomik {command} | head -n 1")),
            dump(&[(0, 0)])
        );
    }
    s.run("atomik top --interval 10ms | head -n 1");
}

#[test]
fn save_diff_squash_apply_and_revert() {
    let s = Session::new();
    s.run("atomik load $T 3 9; atomik save $T a; atomik accum $T 0 1; atomik save $T b; atomik load $T 1 2; atomik save $T c");
    assert_eq!(s.run("atomik diff a a"), "");
    let different = s.outcome("atomik diff a b");
    assert_eq!(
        (different.status, different.stdout.as_str()),
        (1, "0 0x0000000000000000 0x0000000000000001\n")
    );
    s.fails("atomik diff a b -o ab || atomik diff b c -o bc", 1, "");
    s.fails("atomik squash bc ab -o ac", 2, "oldest first");
    s.fails(
        "atomik squash ab bc -o ac; atomik apply $T ac",
        2,
        "does not fit",
    );
    assert_eq!(
        s.run("atomik revert $T ac; atomik dump $T"),
        dump(&[(0, 0), (1, 0), (2, 0), (3, 9)])
    );
    s.fails(
        "atomik create $T.2 --contexts 4; atomik apply $T.2 ac",
        2,
        "--any-table",
    );
    assert_eq!(
        s.run("atomik apply $T.2 ac --any-table; atomik read $T.2 1"),
        hex(&[2])
    );
    assert_eq!(
        s.run("atomik remove $T.2; atomik restore $T.2 b; atomik read $T.2 0 --accumulator"),
        hex(&[1])
    );
    s.fails("head -c 70 c >cut; atomik restore $T cut", 2, "cut short");
    s.fails("atomik restore $T ab", 2, "not an atomik snapshot");
    assert_eq!(
        s.run("atomik read $T 1; atomik restore $T c; atomik read $T 1"),
        hex(&[0, 2])
    );
}
