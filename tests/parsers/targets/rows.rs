//! Rows in each format are refused in printable words, or give a digest that can be read back and
//! that is equal to them.
#![no_main]

use atomik::Digest;
use atomik_rows as rows;
use clap::Parser;
use nix::sys::memfd::{memfd_create, MFdFlags};
use std::{fs::File, io::Write, os::fd::AsRawFd, sync::LazyLock};

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    options: rows::Options,
}

static OPTIONS: LazyLock<[rows::Options; 11]> = LazyLock::new(|| {
    [
        "--key id",
        "--key id,b --null NULL",
        "--key id --separator ;",
        "--key id --format plain",
        "--key id --format copy",
        "--key id --format escaped",
        "--key id --format jsonl --typed",
        "--key b.id --trim --round 2",
        "--key id --normalize",
        "--no-header",
        "",
    ]
    .map(|more| Command::parse_from(format!("fuzz -q {more}").split_whitespace()).options)
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut file = File::from(memfd_create("rows", MFdFlags::empty()).unwrap());
    file.write_all(bytes).unwrap();
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    // The length picks the options, so that any file of rows is a seed.
    let options = &OPTIONS[bytes.len() % OPTIONS.len()];
    let digest = match options.digest(&[path.clone().into()], Digest::new(1).unwrap()) {
        Ok(digest) => digest,
        Err(error) => return atomik_fuzz::assert_printable(&error),
    };
    let digest = Digest::from_bytes(&digest.to_bytes()).unwrap();
    let data = || rows::Side::Source(path.clone().into());
    for old in [rows::Side::Digest("digest".into(), digest), data()] {
        let request = rows::Request {
            show: true,
            baseline: None,
        };
        match options.compare(old, data(), request) {
            Ok(comparison) => assert!(comparison.is_equal(), "{:?}", comparison.notes),
            // An index is left out of data. It may have been its only column, or no index at all.
            Err(error) => {
                let (text, causes) = (
                    format!("{error:#}"),
                    ["no column is left", "not a row number"],
                );
                assert!(causes.iter().any(|cause| text.contains(cause)), "{text}");
            }
        }
    }
});
