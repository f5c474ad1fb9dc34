//! Running the programs under test, which are on the PATH.

use std::process::{Command, Stdio};

#[derive(Debug, PartialEq, Eq)]
pub struct Outcome {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a line of `bash`.
pub fn shell(line: &str) -> Outcome {
    let mut bash = Command::new("bash");
    let output = bash
        .args(["-o", "pipefail", "-c", line])
        .stdin(Stdio::null())
        .output()
        .unwrap();
    Outcome {
        status: output.status.code().unwrap_or(-1),
        stdout: String::from_utf8_lossy(&output.stdout).into(),
        stderr: String::from_utf8_lossy(&output.stderr).into(),
    }
}

/// Runs a line that must succeed and say nothing on standard error. Returns its output.
#[track_caller]
pub fn succeeds(line: &str) -> String {
    let outcome = shell(line);
    assert!(
        outcome.status == 0 && outcome.stderr.is_empty(),
        "{line}: {outcome:?}"
    );
    outcome.stdout
}

/// Runs a line that must end with `status`, print no result, and have `message` in its error.
#[track_caller]
pub fn fails(line: &str, status: i32, message: &str) {
    let outcome = shell(line);
    let as_expected = outcome.status == status && outcome.stdout.is_empty();
    assert!(
        as_expected && outcome.stderr.contains(message),
        "{line}: {outcome:?}"
    );
}
